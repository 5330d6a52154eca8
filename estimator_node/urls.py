"""Refuse a URL that holds a password, before any message or file could repeat it."""

import os
import re

from plant_models.errors import InputError

_HOST = r"(\[[^\]/@]*\]|[^\[\]:/?#@]*)(:\d*)?"
_TEXT_OPTION = "(ca|cert|key|bitfile|fifo|overflow_register|command_topic|frame|extra|commands)"
_USER = re.compile(r"[\w.%-]{2,}:.*@", re.DOTALL)  # one letter would be a drive
_SECRET_OPTION = re.compile(r"[?&#;](pass\w*|pwd|token|secret)=", re.IGNORECASE)


def looks_like_url(text: str) -> bool:
    """Also `user:password@host` with no scheme, unless there is such a file."""
    if "://" in text:
        return True
    return bool(_USER.match(text)) and not os.path.exists(text)  # noqa: PTH110  (it never raises)


def refuse_password(url: str) -> None:
    """A password may hold any character, so each @ ends one unless it is known not to."""
    if _SECRET_OPTION.search(url) or ("@" in url and not _is_harmless(url.strip())):
        raise InputError(
            "a URL cannot hold credentials, which others could read in the process list. For a "
            "broker, set MMC_HIL_USERNAME, and MMC_HIL_PASSWORD or MMC_HIL_PASSWORD_FILE"
        )


def without_password(url: str) -> str:
    """For messages. `mqtt://me:12/34@host/rig` names a topic, but `12/34` may be a password."""
    return re.sub(r"(?s)(?<=://)[^?]*@", "...@", url, count=1)


def _is_harmless(url: str) -> bool:
    """An @ may stand in a topic, or in the value of an option that names a file or a signal."""
    place, _, query = url.partition("?")
    if not re.fullmatch(rf"(?i)mqtts?://{_HOST}/[^#]*|(\w+://)?{_HOST}(/[^@]*)?", place):
        return False
    return all(re.match(f"{_TEXT_OPTION}=", each) for each in query.split("&") if "@" in each)
