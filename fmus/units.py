"""From the unit that an FMU declares for a variable to the one that we use."""

import math
import re
from dataclasses import dataclass
from typing import Any

from plant_models.errors import InputError


@dataclass(frozen=True)
class Unit:
    """A value in SI units is factor·value + offset."""

    name: str
    powers: tuple[int, ...] | None
    """Of kg, m, s and A, and then 1 if it has any other base unit. `None` if they are not known."""
    factor: float = 1.0
    offset: float = 0.0


_POWERS = {
    "V": (1, 2, -3, -1, 0), "A": (0, 0, 0, 1, 0), "s": (0, 0, 1, 0, 0), "Hz": (0, 0, -1, 0, 0),
    "F": (-1, -2, 4, 2, 0), "H": (1, 2, -2, -2, 0), "Ohm": (1, 2, -3, -2, 0),
    "W": (1, 2, -3, 0, 0), "var": (1, 2, -3, 0, 0), "rad": (0, 0, 0, 0, 0),
}  # fmt: skip
_SPELLINGS = {"ohm": "Ohm", "Ω": "Ohm", "volt": "V", "amp": "A", "ampere": "A", "sec": "s"}
_PREFIXES = {"": 1, "M": 1e6, "k": 1e3, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9}
_NUMBERS = {"": 1, "1": 1, "-": 1, "pu": 1, "p.u.": 1, "%": 0.01, "deg": math.pi / 180}
_PER_UNIT = ("pu", "p.u.", "%")


def declared_unit(name: str, base: Any = None) -> Unit:  # noqa: ANN401
    """`base` is FMPy's `BaseUnit`. Many tools leave that out, or leave out its factor."""
    named = _named(name)
    if base is None:
        return named
    others = any((base.K, base.mol, base.cd))
    powers = (int(base.kg), int(base.m), int(base.s), int(base.A), int(others))
    turn = 2 * math.pi if base.rad and powers == _POWERS["Hz"] else 1
    defined = Unit(name, powers, float(base.factor) / turn, float(base.offset))
    is_bare = (defined.factor, defined.offset) == (1, 0)
    if is_bare and (not any(powers) or powers == named.powers):
        return named
    return defined


def conversion(theirs: Unit, ours: str, what: str, remedy: str) -> tuple[float, float, str | None]:
    """The factor and the offset that give our unit, and a line for the user if there is one."""
    wanted = _named(ours)
    if not theirs.name or wanted.powers is None:
        return 1.0, 0.0, None
    stated = f"{what} is in {theirs.name}"
    if theirs.powers == wanted.powers:
        factor, offset = theirs.factor / wanted.factor, theirs.offset / wanted.factor
        if math.isclose(factor, 1) and not offset:
            return 1.0, 0.0, None
        return factor, offset, f"{stated}, and is converted by a factor of {factor:g}"
    if theirs.powers and (theirs.factor, theirs.offset) == (1, 0) and theirs.name not in _PER_UNIT:
        # Such as a probe's volts, or the 1 of a plain signal.
        return 1.0, 0.0, f"{stated}, but is taken as it is; if that is wrong, set {remedy}"
    raise InputError(
        f"{stated}, which cannot be turned into {ours or 'a plain number'}; set {remedy}"
    )


def fits(theirs: Unit, ours: str) -> bool:
    """Whether they measure the same quantity, or one of them is not stated."""
    if not (theirs.name and ours) or theirs.name == ours:
        return True
    return theirs.powers is not None and theirs.powers == _named(ours).powers


def _named(name: str) -> Unit:
    if name == "rad/s":
        return Unit(name, _POWERS["Hz"], 1 / (2 * math.pi))
    if name in _NUMBERS:
        return Unit(name, _POWERS["rad"], _NUMBERS[name])
    for prefix, factor in _PREFIXES.items():
        symbol = name.removeprefix(prefix)
        symbol = _SPELLINGS.get(symbol) or _SPELLINGS.get(re.sub("s$", "", symbol.lower()), symbol)
        if name.startswith(prefix) and symbol in _POWERS:
            return Unit(name, _POWERS[symbol], factor)
    return Unit(name, None)
