"""Refuse numbers that no converter has, and whose products would overflow."""

import math
import re
from collections.abc import Iterator

LARGEST, SMALLEST = 1e15, 1e-60
LARGEST_NEVER = 1e100
"""For keys in which a huge value says "never". Its square is still a number."""
_SAYS_NEVER = re.compile(
    r"(protection|requirements|channels)\..*|.*\.(inputs|outputs)\..*"
    r"|.*(leakage_ohm|timeout_s|max_step_s|max_std_pct|stale_after_s|time_s)(\[\d+\])?"
)
_USERS_OWN = re.compile(r"fmu\..*|.*\.options\..*")


def absurd_values(value: object, key: str = "") -> Iterator[str]:
    """A line for each such number in a scenario's table."""
    if isinstance(value, dict):
        for name, each in value.items():
            yield from absurd_values(each, f"{key}.{name}" if key else name)
    elif isinstance(value, list):
        for place, each in enumerate(value, 1):
            yield from absurd_values(each, f"{key}[{place}]")
    elif isinstance(value, float) and abs(value) not in (0, math.inf):
        least, most = (0, LARGEST_NEVER) if _SAYS_NEVER.fullmatch(key) else (SMALLEST, LARGEST)
        if not (least <= abs(value) <= most or _USERS_OWN.fullmatch(key)):
            yield f"{key}: {value:g} is past the limits of {least:g} to {most:g} in size"
