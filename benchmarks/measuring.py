"""Time two contenders in turn, so that both meet the same machine."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

from orchestrator.results.wording import figure

Timed = Callable[[], float]
"""Does the work once, and returns the seconds that it took."""


@dataclass(frozen=True)
class Result:
    work: str
    against: str
    values: list[float]
    unit: str = "times"
    reach: float | None = None
    at_most: bool = False
    detail: str = ""

    def row(self) -> str:
        median, verdict, reach = statistics.median(self.values), "", ""
        if self.reach is not None:
            verdict = "met" if (median <= self.reach) == self.at_most else "MISSED"
            reach = f"{'at most ' * self.at_most}{self.reach:g}"
        spread = f" ({figure(min(self.values))} to {figure(max(self.values))})"
        measured = f"{figure(median)} {self.unit}{spread * (len(self.values) > 1)}"
        return (
            f"| {self.work} | {self.against} | {measured} | {reach} | {verdict} | {self.detail} |"
        )


HEADING = "| Work | Against | Median (range) | Target | | Detail |\n|---|---|---|---|---|---|"


def timed(work: Callable[[], object]) -> Timed:
    def seconds() -> float:
        start_s = time.perf_counter()
        work()
        return time.perf_counter() - start_s

    return seconds


def interleaved(rounds: int, *contenders: Timed) -> list[list[float]]:
    """Each contender's times. The first one is warmed up beforehand."""
    contenders[0]()
    times_s = [[contender() for contender in contenders] for _ in range(rounds)]
    return [list(column) for column in zip(*times_s, strict=True)]


def ratios(theirs_s: list[float], ours_s: list[float]) -> list[float]:
    return [theirs / ours for theirs, ours in zip(theirs_s, ours_s, strict=True)]


def microseconds(times_s: list[float], count: int) -> str:
    return f"{figure(1e6 * statistics.median(times_s) / count)} µs"
