"""Dates, times of day and durations, as seconds."""

import datetime
import functools
import math
import re
from typing import Any

import numpy as np

from orchestrator.plants.channels import Table

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"""(?: (?P<date>\d{1,4}(?:[-/.]\d\d?[-/.]|[-/.\ ][a-z]{3}[-/.\ ])\d{1,4}) (?:[T\s_]|,\ )\s*
          | (?P<days>-?\d{1,6})\ days?,?\ \+? )?
        (?P<minus>-)? (?P<hours>\d\d?):(?P<minutes>\d\d?):(?P<seconds>\d\d?(?:[.,]\d+|:\d{3,})?)
        \s?(?P<half>[ap]m)?
        \s?(?: Z | UTC | (?P<zone_hours>[+-]\d\d) (?::?(?P<zone_minutes>\d\d))? )?""",
    re.VERBOSE | re.IGNORECASE,
)
_DAY_S = 86400
_EPOCH_DAY = datetime.date(1970, 1, 1).toordinal()


def clock_time_s(text: str, *, month_first: bool = False) -> float | None:
    """Seconds since midnight or, with a date, since 1970; `None` if it is no time.

    A date such as 01/03/2024 is read day first, unless only the other order makes a date. The
    order matters only across midnight, which `Midnights` mends.
    """
    if not (match := _CLOCK.fullmatch(text)):
        return None
    days = _days(match["date"], month_first) if match["date"] else int(match["days"] or 0)
    if days is None:
        return None
    hours, minutes = int(match["hours"]), int(match["minutes"])
    if match["half"]:
        hours = hours % 12 + (12 if match["half"].lower() == "pm" else 0)
    if zone := match["zone_hours"]:
        hours -= int(zone)
        minutes -= int(zone[0] + (match["zone_minutes"] or "0"))
    seconds = float(match["seconds"].replace(",", ".").replace(":", "."))
    seconds += ((days * 24 + hours) * 60 + minutes) * 60
    return -seconds if match["minus"] else seconds


class Midnights:
    """Carries one column of clock times across midnight, a table at a time.

    There, a time of day falls back by a day, and a date with the month first jumps by weeks.
    """

    def __init__(self) -> None:
        self._last_s = math.nan

    def mended(self, times_s: Table) -> Table:
        known = np.isfinite(times_s)
        steps_s = np.diff(times_s[known], prepend=self._last_s)
        days = np.rint(steps_s / _DAY_S)
        rest_s = steps_s - days * _DAY_S
        times_s = times_s.copy()
        times_s[known] -= _DAY_S * np.cumsum(np.where((rest_s > 0) & (rest_s < 1), days, 0))
        self._last_s = times_s[known][-1] if known.any() else self._last_s
        return times_s


@functools.lru_cache(maxsize=16)
def _days(date: str, month_first: bool) -> int | None:
    first, middle, last = re.split("[-/. ]", date.lower())
    if not middle.isdigit() and middle not in _MONTHS:
        return None
    month = int(middle) if middle.isdigit() else _MONTHS.index(middle) + 1
    if len(first) > 2:
        readings = [(int(first), month, int(last))]
    else:
        year = int(last) + (2000 if len(last) <= 2 else 0)
        readings = [(year, month, int(first)), (year, int(first), month)]
    for reading in readings[:: -1 if month_first and middle.isdigit() else 1]:
        try:
            return datetime.date(*reading).toordinal() - _EPOCH_DAY
        except ValueError:
            continue
    return None


def as_seconds(values: Any) -> Table:  # noqa: ANN401
    """NumPy's durations, and its dates since 1970. Other numbers are as they were."""
    if values.dtype.kind in "mM":
        values = (values - np.zeros((), values.dtype)) / np.timedelta64(1, "s")
    return np.asarray(values, np.float64)
