"""The units and names that people give to columns."""

import re
import unicodedata

_PREFIXES = {
    **{"": 1.0, "k": 1e3, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12},
    **{"kilo": 1e3, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9},
}
_SPELLINGS = {
    "s": ("s", "sec", "secs", "second", "seconds"),
    "V": ("v", "volt", "volts"),
    "A": ("a", "amp", "amps", "ampere", "amperes"),
    "F": ("f",),
}
_UNITS = {
    prefix + spelling: (base, factor)
    for base, spellings in _SPELLINGS.items()
    for spelling in spellings
    for prefix, factor in _PREFIXES.items()
} | {"min": ("s", 60.0), "%": ("", 0.01)}
_NO_UNIT = ("", "-", "1", "bool", "logic", "none")
_OTHER_UNITS = ("pu", "p.u.", "sequence", "unit", "units", "hz", "w", "°c")
_TIME_NAMES = {
    *("time", "t", "times", "timestamp", "time_stamp", "tout", "x", "x_axis", "x_value"),
    *("simulation_time", "sim_time", "elapsed_time", "relative_time", "datetime", "date_time"),
    *("second", "seconds", "zeit", "temps", "tiempo", "tempo", "tid", "tijd"),
}


def parse_unit(unit: str) -> tuple[str, float] | None:
    """The SI unit, and how many of those one `unit` is."""
    folded = unit.replace(" ", "").casefold()  # this also turns the micro sign into μ
    return ("", 1.0) if folded in _NO_UNIT else _UNITS.get(folded)


def looks_like_unit(cell: str) -> bool:
    folded = cell.strip().casefold()
    bracketed = folded[:1] + folded[-1:] in ("[]", "()")
    return bracketed or folded in _UNITS or folded in _NO_UNIT or folded in _OTHER_UNITS


def split_unit(title: str) -> tuple[str, str]:
    """`Time (ms)`, `Time [ms]`, `Time / ms`, `Time in ms` and `time_ms` all give ms."""
    if len(title) > 200:
        return title, ""
    title = unicodedata.normalize("NFKC", title)
    if match := re.fullmatch(r"(.+?)[ _/]*[(\[]([^()\[\]]*)[)\]]", title):
        return match[1], match[2].strip()
    match = re.fullmatch(r"(.+?)(?: in |[ _/,]+)([^ _/,]+)", title)
    if match and match[2].casefold() in _UNITS:
        return match[1], "" if match[2] in "aA" else match[2]  # A is as often a phase
    return title, ""


def slug(name: str) -> str:
    """`V Arm Upper` as `v_arm_upper`."""
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def is_time_name(title: str) -> bool:
    return slug(split_unit(title.strip())[0]) in _TIME_NAMES
