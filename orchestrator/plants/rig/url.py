"""A rig's URL: where it is, and a query that overrides `[rig]`."""

import socket
from dataclasses import dataclass
from typing import Any, get_args
from urllib.parse import unquote, urlsplit

from pydantic import ValidationError

from estimator_node.mqtt.address import parse_broker
from estimator_node.urls import refuse_password, without_password
from orchestrator.scenario.complaints import complaints
from orchestrator.scenario.loading import parse_value
from orchestrator.scenario.rig_keys import FormatName, RigSettings
from plant_models.errors import InputError

_PORTS_NEEDED = ("udp", "tcp")
_BROKERS = ("mqtt", "mqtts")
_FORMS = (
    "udp://ADDRESS:PORT?format=..., tcp://HOST:PORT?format=..., "
    "mqtt://HOST:PORT/TOPIC?format=... or rio://HOST/RIO0?bitfile=..."
)
_TEXT_KEYS = ("address", "bitfile", "fifo", "overflow_register", "command_topic")
_TLS_KEYS = ("ca", "cert", "key")
_MAX_TOPIC_BYTES = 1024


@dataclass(frozen=True)
class RigUrl:
    """A rig's URL, checked and taken apart."""

    label: str
    """The URL without its query."""
    scheme: str
    host: str
    port: int
    path: str
    """A RIO's resource, or the topic of the samples."""
    settings: RigSettings
    broker: str = ""
    """The URL of the broker, if the rig publishes to one."""

    @property
    def command_topic(self) -> str:
        return self.settings.command_topic or f"{self.path}/commands"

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
    refuse_password(url)
    place, _, query = url.strip().partition("?")
    label = without_password(place)
    pairs = list(filter(None, query.split("&")))
    broker = ""
    if place.partition("://")[0].lower() in _BROKERS:
        tls = [pair for pair in pairs if pair.partition("=")[0] in _TLS_KEYS]
        pairs = [pair for pair in pairs if pair not in tls]
        broker = "/".join(place.split("/")[:3]) + ("?" + "&".join(tls) if tls else "")
        parse_broker(broker)
    try:
        parts = urlsplit(place, allow_fragments=False)
        host, port = parts.hostname or "", parts.port or 0
    except ValueError as error:
        raise InputError(f"{label}: {error}; expected {_FORMS}") from error
    path = unquote(parts.path[1:]) if broker else unquote(parts.path).strip("/")
    if parts.scheme in _PORTS_NEEDED:
        complete = bool(host and port and not path)
    else:
        complete = parts.scheme in ("rio", *_BROKERS) and bool(path)
    if not complete:
        raise InputError(f"{label}: expected {_FORMS}")
    settings = _merged(settings, pairs, label)
    if parts.scheme != "rio" and settings.format is None:
        raise InputError(f"{label}: add ?format= with one of {', '.join(get_args(FormatName))}")
    rig = RigUrl(label, parts.scheme, host, port, path, settings, broker)
    if broker:
        _check_topics(rig)
    return rig


def _merged(settings: RigSettings, pairs: list[str], label: str) -> RigSettings:
    table: dict[str, Any] = settings.model_dump(exclude_none=True)
    for pair in pairs:  # not by parse_qsl, which would turn a plus sign in a name into a space
        key, _, text = map(unquote, pair.partition("="))
        table[key] = text if key in _TEXT_KEYS else parse_value(text)
    try:
        return RigSettings.model_validate(table)
    except ValidationError as error:
        lines = (f"{label}: {line}" for line in complaints(RigSettings, error))
        raise InputError("\n".join(lines)) from None


def _check_topics(rig: RigUrl) -> None:
    for topic in (rig.path, rig.command_topic):
        if set(topic) & set("+#") or not topic.isprintable():
            raise InputError(
                f"{rig.label}: the topic and rig.command_topic must name one rig, so they can hold "
                "no wildcard (+ or #) and no control character"
            )
        if len(topic.encode()) > _MAX_TOPIC_BYTES:
            raise InputError(
                f"{rig.label:.80}: a topic is past the limit of {_MAX_TOPIC_BYTES} bytes"
            )
    if rig.command_topic == rig.path:
        raise InputError(f"{rig.label}: rig.command_topic must differ from the samples' topic")
