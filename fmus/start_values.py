"""Check a user's start values against the variables that an FMU has."""

import difflib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from fmus.archive import REAL_TYPES, Description, Scalar, Value
from plant_models.errors import InputError


def nearest(name: str, names: Iterable[str]) -> str:
    return ", ".join(difflib.get_close_matches(name, list(names), n=5, cutoff=0)) or "none"


def checked_start_values(
    values: Mapping[str, Value | Sequence[Value]], description: Description, label: str
) -> dict[str, Value]:
    """Each by its own name, and of a type that its variable takes. A list is a whole array."""
    variables, checked = description.scalars | description.texts, {}
    for name, given in values.items():
        if isinstance(given, Value):
            checked[name] = given
            continue
        elements = description.elements(name)
        if len(elements) > len(given):
            raise InputError(f"{label}: {name} has more elements than the {len(given)} given")
        if 0 < len(elements) < len(given):
            raise InputError(f"{label}: {name} has {len(elements)} elements, not {len(given)}")
        checked |= dict(zip(elements or [f"{name}[1]"], given, strict=False))
    for name, value in checked.items():
        if name not in variables:
            settable = (name for name, each in variables.items() if each.takes_start)
            raise InputError(
                f"{label} has no input {name!r}; the nearest: {nearest(name, settable)}"
            )
        if not variables[name].takes_start:
            raise InputError(f"{label} works out {name} itself, so it takes no start value")
        if wanted := _misfit(variables[name].type, value):
            raise InputError(f"{label}: the start value of {name} must be {wanted}, not {value!r}")
    return checked


def lost_start_values(
    values: Mapping[str, Value], read: Callable[[Scalar], Value | None], description: Description
) -> list[str]:
    """Those that differ once the FMU is initialised. Some exporters put their defaults back."""
    lost = []
    for name, value in values.items():
        scalar = description.variable(name)
        if scalar.start_is_guess or (held := read(scalar)) is None:
            continue
        if isinstance(held, str) or isinstance(value, str):
            is_kept = held == value
        elif scalar.type in REAL_TYPES:
            is_kept = math.isclose(held, value, rel_tol=1e-6)
        else:
            is_kept = (
                bool(held) == bool(value) if scalar.type == "Boolean" else held == round(value)
            )
        if not is_kept:
            lost.append(f"{name} is {held!r}, not the {value!r} that it was given")
    return lost


def _misfit(kind: str, value: Value) -> str | None:
    """What a variable of this type takes, if `value` is not that."""
    if kind == "String":
        return None if isinstance(value, str) else "a text"
    if kind == "Boolean":
        return None if value in (0, 1) else "true or false"
    if isinstance(value, str):
        return "a number"
    if kind in REAL_TYPES:
        return None
    bits = int(kind.lstrip("UInt") or 0) if kind[-1].isdigit() else 32
    least = 0 if kind.startswith("U") else -(2 ** (bits - 1))
    if value == round(value) and least <= value < least + 2**bits:
        return None
    return f"a whole number from {least} to {least + 2**bits - 1}"
