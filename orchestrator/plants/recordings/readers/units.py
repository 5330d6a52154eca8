"""The units and names that people give to columns."""

import re
import unicodedata

from plant_models.signals import SIGNALS

TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
"""By the unit in which pandas and Arrow count a time."""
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
} | dict.fromkeys(("min", "minutes"), ("s", 60.0))
_UNITS["%"] = ("", 0.01)
# Recorders write their units in the script of their names.
_OTHER_SCRIPTS = {
    **{"\u0412": "V", "кВ": "kV", "мВ": "mV", "\u0410": "A", "кА": "kA", "мА": "mA", "мс": "ms"},
    **{"伏": "V", "千伏": "kV", "安": "A", "千安": "kA", "秒": "s", "毫秒": "ms"},
}
_NO_UNIT = ("", "-", "1", "bool", "logic", "none")
_OTHER_UNITS = ("pu", "p.u.", "sequence", "unit", "units", "value", "hz", "w", "°c")
# These also name arms, phases and nodes: pa is the positive arm of phase a, and uv a line voltage.
_ALSO_NAMES = re.compile("[unp][av]")
_PLAIN_SYMBOLS = ("V", "kV", "mV", "μV", "kA", "mA", "μA", "s", "ms", "us", "μs", "ns")
"""Spelt just so, the end of a name can only be a unit."""
_PROBE = re.compile(r"([VIvi])[a-z]?\((.+)\)")  # SPICE's V(node), I(part) and Id(part)
_TIME_NAMES = {
    *("time", "t", "times", "timestamp", "time_stamp", "tout", "x", "x_axis", "x_value"),
    *("simulation_time", "sim_time", "elapsed_time", "relative_time", "datetime", "date_time"),
    *("second", "seconds", "zeit", "temps", "tiempo", "tempo", "tid", "tijd"),
}
_OURS = re.compile(
    f"({'|'.join(each.prefix for each in SIGNALS.values())})(_[abc])?(_upper|_lower)?(_\\d+)?"
)
_TIME_WORD = re.compile(r"time|zeit|temps|tiempo|^(t|x_value|x_axis)(_|\d|$)|_t$")


def parse_unit(unit: str) -> tuple[str, float] | None:
    """The SI unit, and how many of those one `unit` is."""
    unit = unit.replace(" ", "")
    unit = _OTHER_SCRIPTS.get(unit, unit)
    folded = unit.casefold()  # this also turns the micro sign into μ
    if _ALSO_NAMES.fullmatch(folded) and unit != unit[0].lower() + unit[1].upper():
        return None
    return ("", 1.0) if folded in _NO_UNIT else _UNITS.get(folded)


def has_prefix(unit: str) -> bool:
    """Whether its numbers would be wrong if it were ignored."""
    return (parse_unit(unit.strip("[]() ")) or ("", 1))[1] != 1


def looks_like_unit(cell: str) -> bool:
    folded = cell.strip().casefold()
    bracketed = folded[:1] + folded[-1:] in ("[]", "()")
    return bracketed or folded in _UNITS or folded in _NO_UNIT or folded in _OTHER_UNITS


def probed_name(title: str) -> str | None:
    """The node or part in a circuit simulator's `V(uv)` or `I(L1)`. `I(mA)` has a unit instead."""
    if not (match := _PROBE.fullmatch(title)):
        return None
    symbols = ("V", "kV", "mV") if match[1] in "Vv" else ("A", "kA", "mA")
    spelt_out = len(match[2]) > 2 and (parse_unit(match[2]) or ("",))[0] == symbols[0]
    is_unit = match[2] in symbols or spelt_out
    return None if is_unit or match[2][0] in "µμ" else match[2]


def split_unit(title: str) -> tuple[str, str]:
    """`Time (ms)`, `Time [ms]`, `Time / ms`, `Time in ms` and `time_ms` all give ms.

    `i_pa`, `i_uA` and `V(uv)` are only names.
    """
    if len(title) > 200 or probed_name(title):
        return title, ""
    title = unicodedata.normalize("NFKC", title)
    if match := re.fullmatch(r"(.+?)[ _/]*[(\[]([^()\[\]]*)[)\]]", title):
        return match[1], match[2].strip()
    if (match := re.fullmatch(r"(.+?)(?: in | / |, )(\S+)", title)) and parse_unit(match[2]):
        return match[1], "" if match[2] in "aA" else match[2]  # A is as often a phase
    stem, ending = split_ending(title)
    if ending in _PLAIN_SYMBOLS or (slug(stem) in _TIME_NAMES and is_time_unit(ending)):
        return stem, ending
    return (stem, "") if ending == "A" and slug(stem) not in _TIME_NAMES else (title, "")


def split_ending(title: str) -> tuple[str, str]:
    """Take off a last word that would read as a unit, whether or not it is meant as one."""
    match = re.fullmatch(r"(.+?)[ _/,]+([^ _/,]+)", title[:200])
    return (match[1], match[2]) if match and match[2].casefold() in _UNITS else (title, "")


def is_time_unit(unit: str) -> bool:
    return (parse_unit(unit) or ("",))[0] == "s"


def slug(name: str) -> str:
    """`V Arm Upper` as `v_arm_upper`."""
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def is_our_name(title: str) -> bool:
    return _OURS.fullmatch(slug(title)) is not None


def is_time_name(title: str) -> bool:
    return slug(split_unit(title.strip())[0]) in _TIME_NAMES


def mentions_time(title: str) -> bool:
    """Also true of `t_gates`, `Time.1` and `CH2 Time`, which only their values can confirm."""
    return is_time_name(title) or _TIME_WORD.search(slug(title)) is not None
