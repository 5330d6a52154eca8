"""A hint for a value that was written with its unit, such as 6mF."""

import re

_PREFIXES = {"p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "k": 3, "K": 3, "M": 6, "": 0}
_WITH_UNIT = re.compile(
    r"""["']?([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*"""
    r"""([pnuµμmkKM]?)((?i:F|H|V|A|s|Hz|ohms?|Ω)?)["']?"""
)


def units_hint(text: str) -> str:
    """The end of a message about `text`; empty unless it holds a number with a prefix or unit."""
    text = text.strip()[:1000]
    for item in text.strip("[]").split(",") if text.startswith("[") else [text]:
        found = _WITH_UNIT.fullmatch(item.strip())
        if found and (found[2] or found[3]):
            value = float(found[1]) * 10.0 ** _PREFIXES[found[2]]
            return f"; values are plain numbers in SI units, so write {value:.12g}"
    return ""


def syntax_hint(text: str, error: Exception) -> str:
    """The same for the line of a TOML file at which its parser stopped."""
    lines, place = text.split("\n"), re.search(r"at line (\d+)", str(error))
    line = lines[min(int(place[1]), len(lines)) - 1] if place else lines[-1]
    return units_hint(line.partition("#")[0].rpartition("=")[2])
