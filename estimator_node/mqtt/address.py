"""A broker's URL, and the certificates and credentials that go with it."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn
from urllib.parse import parse_qsl, urlsplit

from estimator_node.urls import refuse_password, without_password
from plant_models.errors import InputError

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_FILES = ("ca", "cert", "key")
_MAX_PASSWORD_BYTES = 65535  # MQTT's own limit


@dataclass(frozen=True)
class BrokerAddress:
    host: str
    port: int
    tls: ssl.SSLContext | None = None
    username: str | None = field(default=None, repr=False)
    password: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        """Safe for logs and run folders."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


def parse_broker(url: str) -> BrokerAddress:
    """`mqtt://HOST[:PORT]` or `mqtts://HOST[:PORT][?ca=FILE&cert=FILE&key=FILE]`."""
    refuse_password(url)
    shown = without_password(url).partition("?")[0]
    try:
        parts = urlsplit(url.strip() if "://" in url else f"mqtt://{url.strip()}")
        host, port = parts.hostname, parts.port
        (host or "").encode("idna")
    except ValueError as error:
        raise InputError(f"broker {shown}: {error}") from error
    if parts.scheme not in _PORTS or not host or port == 0 or parts.path.strip("/"):
        raise InputError(f"broker {shown}: expected mqtt://HOST:PORT or mqtts://HOST:PORT")
    files = dict(parse_qsl(parts.query.replace("+", "%2B"), keep_blank_values=True))
    if files.keys() - (_FILES if parts.scheme == "mqtts" else ()):
        raise InputError(f"broker {shown}: only mqtts:// takes options, and only ca, cert and key")
    tls = _tls(files) if parts.scheme == "mqtts" else None
    return BrokerAddress(host, port or _PORTS[parts.scheme], tls, *_credentials())


def _tls(files: dict[str, str]) -> ssl.SSLContext:
    for option, name in files.items():
        if not Path(name).is_file():
            raise InputError(f"the broker's {option}={name}: no such file")
    if "key" in files and "cert" not in files:
        raise InputError("the broker's URL has key= without cert=")

    def refuse_passphrase() -> NoReturn:
        raise InputError("the client's key is encrypted; give one without a passphrase")

    try:
        context = ssl.create_default_context(cafile=files.get("ca"))
        if "cert" in files:
            context.load_cert_chain(files["cert"], files.get("key"), refuse_passphrase)
    except OSError as error:
        raise InputError(f"cannot load {', '.join(files.values())} as PEM: {error}") from error
    return context


def _credentials() -> tuple[str | None, str | None]:
    username = os.environ.get("MMC_HIL_USERNAME") or None
    password = os.environ.get("MMC_HIL_PASSWORD") or None
    if name := os.environ.get("MMC_HIL_PASSWORD_FILE"):
        try:
            with Path(name).open("rb") as file:
                password = file.read(_MAX_PASSWORD_BYTES).decode("utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeDecodeError) as error:
            cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8"
            raise InputError(f"MMC_HIL_PASSWORD_FILE {name}: {cause}") from None
    if password and not username:
        raise InputError("a password is set, but MMC_HIL_USERNAME is not")
    return username, password
