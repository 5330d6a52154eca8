"""Refuse numbers that no converter has, and whose products would overflow."""

import math
import re
from collections.abc import Iterator

LARGEST, SMALLEST = 1e15, 1e-60
# A huge value says "never" in these, or is the user's own to interpret.
_UNBOUNDED = re.compile(
    r"(protection|requirements|fmu|channels)\..*|.*\.(options|inputs|outputs)\..*"
    r"|.*(leakage_ohm|timeout_s|max_step_s|max_std_pct|stale_after_s|time_s)(\[\d+\])?"
)


def absurd_values(value: object, key: str = "") -> Iterator[str]:
    """A line for each such number in a scenario's table."""
    if isinstance(value, dict):
        for name, each in value.items():
            yield from absurd_values(each, f"{key}.{name}" if key else name)
    elif isinstance(value, list):
        for place, each in enumerate(value, 1):
            yield from absurd_values(each, f"{key}[{place}]")
    elif isinstance(value, float) and not _is_allowed(value, key):
        yield f"{key}: {value:g} is past the limits of {SMALLEST:g} to {LARGEST:g} in size"


def _is_allowed(value: float, key: str) -> bool:
    size = abs(value)
    return size in (0, math.inf) or SMALLEST <= size <= LARGEST or bool(_UNBOUNDED.fullmatch(key))
