"""Check the rate of a rig's samples against the scenario's."""

import numpy as np

from orchestrator.rig.sequencing import Arrival
from plant_models.errors import InputError

_FIRST_SAMPLES = 64
_TIME_TOLERANCE = 0.001
_WALL_SPAN_S = 2.0
_WALL_WARNING = 0.02
_WALL_ERROR = 0.25


class RateCheck:
    """The rig's own time decides. The wall clock is the judge only of a rig that sends none."""

    def __init__(self, label: str, sample_hz: float) -> None:
        self._label, self._hz = label, sample_hz
        self._first: list[Arrival] | None = []
        self._start: tuple[int, Arrival] | None = None
        self._span = (0, 0.0)

    @property
    def arrival_hz(self) -> float | None:
        """The rate by this machine's clock, once it can be told."""
        samples, span_s = self._span
        return samples / span_s if span_s >= _WALL_SPAN_S else None

    def warnings(self) -> list[str]:
        if self.arrival_hz is None or abs(self.arrival_hz / self._hz - 1) < _WALL_WARNING:
            return []
        return [f"{self._label}: {self._wall_complaint()}, so the rig is not in real time"]

    def arrived(self, arrival: Arrival) -> None:
        """A wrong rate would pass for loss or for duplicates, so see the first samples raw."""
        if self._first is not None:
            self._first.append(arrival)
            if sum(len(each.table) for each in self._first) >= _FIRST_SAMPLES:
                self.check_first()

    def check_first(self) -> None:
        first, self._first = self._first, None
        times = [each.time_s for each in first or () if each.time_s is not None]
        if not first or not times or first[-1].time_step_s * self._hz >= 0.25:
            return
        time_s = np.concatenate(times)
        steps = np.diff(np.unique(time_s)) * self._hz
        if not len(steps) and len(time_s) >= _FIRST_SAMPLES:
            raise InputError(f"{self._label}: its time stands still at {time_s[0]:g} s")
        # Loss only lengthens steps, so a tenth of them at least should be one period.
        if len(steps) >= 4 and np.mean(abs(steps - 1) < 0.3) < 0.1:
            raise self._contradiction(self._hz / float(np.median(steps)))

    def restart(self) -> None:
        self._start = None

    def placed(self, first: int, run: Arrival) -> None:
        """Follow the newest samples."""
        last = first + len(run.table) - 1
        start, origin = self._start = self._start or (last, run)
        self._span = (last - start, run.at_s - origin.at_s)
        if run.time_s is not None and origin.time_s is not None:
            periods = float(run.time_s[-1] - origin.time_s[-1]) * self._hz
            slack = 2 + 2 * run.time_step_s * self._hz + _TIME_TOLERANCE * (last - start)
            if abs(periods - (last - start)) > slack and self._first is None:
                raise self._contradiction(self._hz * (last - start) / (periods or np.inf))
        elif self.arrival_hz is not None and abs(self.arrival_hz / self._hz - 1) > _WALL_ERROR:
            raise InputError(f"{self._label}: {self._wall_complaint()}")

    def _wall_complaint(self) -> str:
        return f"samples arrive at {self.arrival_hz:.4g} Hz, but sample_hz is {self._hz:g}"

    def _contradiction(self, rig_hz: float) -> InputError:
        return InputError(
            f"{self._label}: its time gives a sample rate of {rig_hz:.5g} Hz, but sample_hz is "
            f"{self._hz:g}. If the rate is right, check channels.time, rig.types and rig.byte_order"
        )
