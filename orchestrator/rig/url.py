"""A rig's URL: where it is, and a query that overrides `[rig]`."""

import socket
from dataclasses import dataclass
from typing import Any, get_args
from urllib.parse import unquote, urlsplit

from pydantic import ValidationError

from orchestrator.rig.settings import FormatName, RigSettings
from orchestrator.scenario.complaints import complaints
from orchestrator.scenario.loading import parse_value
from plant_models.errors import InputError

_SCHEMES = ("udp", "tcp", "rio")
_FORMS = "udp://ADDRESS:PORT?format=..., tcp://HOST:PORT?format=... or rio://HOST/RIO0?bitfile=..."
_TEXT_KEYS = ("address", "bitfile", "fifo", "overflow_register")


@dataclass(frozen=True)
class RigUrl:
    label: str
    """The URL without its query."""
    scheme: str
    host: str
    port: int
    path: str
    settings: RigSettings

    @property
    def we_listen(self) -> bool:
        """Whether the URL names our end of the link, and not the rig's."""
        return self.scheme == "udp" or self.settings.listen

    def resolve(self) -> tuple[socket.AddressFamily, str]:
        """The host's address; IPv4 if it has one, since most rigs know no other."""
        return min(self._addresses(self.host))

    def rig_address(self) -> tuple[str, int | None] | None:
        """`rig.address`, in the form that a datagram's sender has."""
        if (address := self.settings.address) is None or not self.we_listen:
            return None
        try:
            bare_ipv6 = address.count(":") > 1 and "[" not in address
            parts = urlsplit(f"//[{address}]" if bare_ipv6 else f"//{address}")
            host, port = parts.hostname or "", parts.port
        except ValueError as error:
            raise InputError(f"rig.address: {address!r} is not HOST or HOST:PORT") from error
        family = self.resolve()[0]
        for each, found in self._addresses(host):
            if each == family:
                return found, port
        raise InputError(f"rig.address: {address} has another IP version than {self.label}")

    def _addresses(self, host: str) -> list[tuple[socket.AddressFamily, str]]:
        try:
            found = socket.getaddrinfo(host, None, type=socket.SOCK_DGRAM)
        except (OSError, UnicodeError) as error:
            raise InputError(f"{self.label}: cannot find the host {host!r}: {error}") from error
        return [(family, str(address[0])) for family, *_, address in found]


def parse_url(url: str, settings: RigSettings) -> RigUrl:
    """Check `url`, and merge its query into `settings`."""
    label, _, query = url.strip().partition("?")
    try:
        parts = urlsplit(label)
        host, port = parts.hostname or "", parts.port or 0
    except ValueError as error:
        raise InputError(f"{label}: {error}; expected {_FORMS}") from error
    path = unquote(parts.path).strip("/")
    complete = bool(path) if parts.scheme == "rio" else bool(host and port and not path)
    if parts.scheme not in _SCHEMES or not complete:
        raise InputError(f"{label}: expected {_FORMS}")
    table: dict[str, Any] = settings.model_dump(exclude_none=True)
    # Not parse_qsl, which would turn a plus sign in a file's name into a space.
    for pair in filter(None, query.split("&")):
        key, _, text = map(unquote, pair.partition("="))
        table[key] = text if key in _TEXT_KEYS else parse_value(text)
    try:
        settings = RigSettings.model_validate(table)
    except ValidationError as error:
        lines = (f"{label}: {line}" for line in complaints(RigSettings, error))
        raise InputError("\n".join(lines)) from None
    if parts.scheme != "rio" and settings.format is None:
        raise InputError(f"{label}: add ?format= with one of {', '.join(get_args(FormatName))}")
    return RigUrl(label, parts.scheme, host, port, path, settings)
