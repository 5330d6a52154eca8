"""Units and scales among a file's free-form metadata, which must not be passed over in silence."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from orchestrator.plants.recordings.readers.units import has_prefix, slug

_FACTOR_KEY = re.compile(r"(.*_)?(scal(e|ing)(_?factor)?|gain|slope|multiplier|conversion)|factor")
_OFFSET_KEY = re.compile(r"(.*_)?(offset|bias)")
_UNIT_KEY = re.compile(r"(.*_)?units?(_.*)?")
_OF_THE_SCREEN = ("horizontal_", "vertical_")  # a scope's display, and not its numbers
_CAMEL_CASE = re.compile("(?<=[a-z])(?=[A-Z])")


def worth_naming(entries: Mapping[str, object]) -> Iterator[str]:
    """`key = value` for each unit with a prefix, and each factor or offset that would count."""
    for key, value in entries.items():
        words = slug(_CAMEL_CASE.sub("_", key.rpartition(".")[2]))
        if words.startswith(_OF_THE_SCREEN):
            continue
        if _UNIT_KEY.fullmatch(words):
            matters = any(map(has_prefix, re.findall(r"[^\W\d_]+", " ".join(_cells(value)))))
        elif (is_factor := _FACTOR_KEY.fullmatch(words)) or _OFFSET_KEY.fullmatch(words):
            matters = not set(map(_number, _cells(value))) <= {None, 1 if is_factor else 0}
        else:
            continue
        if matters:
            yield f"{key} = {', '.join(_cells(value))[:40]}"


def _cells(value: object) -> list[str]:
    cells = np.ravel(np.asarray(value, object))[:1000]
    return [c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in cells]


def _number(text: str) -> float | None:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None
