"""Check the rate of a rig's samples against the scenario's."""

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.rig.receive.clocks import Arrival, ClockReadings
from orchestrator.plants.rig.receive.loss import SENDING_PERIOD_HINT
from plant_models.errors import InputError

_FIRST_SAMPLES = 64
_TIME_TOLERANCE = 0.001
_UNSEEN_SHARE = 0.25  # of steps, that a rig may miss while its clock is too coarse to show them
_WALL_SPAN_S = 2.0
REAL_TIME_TOLERANCE = 0.02
"""By how much a rig's rate may differ from this machine's clock, and still be real time."""
_WALL_ERROR = 0.25


class RateCheck:
    """The rig's own time decides. The wall clock judges one that sends none, or a drifting sum."""

    def __init__(self, label: str, sample_hz: float) -> None:
        self._label, self._hz = label, sample_hz
        self._first: list[Arrival] | None = []
        self._start: tuple[int, Arrival] | None = None
        self._span = (0, 0.0)
        self._unchanged_since = (0, 0.0, -1.0)
        """The index, time and resolution of the first sample whose time had the present one."""
        self.time_is_summed = False
        """Whether the rig adds its step to a float32, which then runs fast or slow by rounding."""

    @property
    def arrival_hz(self) -> float | None:
        """The rate by this machine's clock, once it can be told."""
        samples, span_s = self._span
        return samples / span_s if span_s >= _WALL_SPAN_S else None

    def warnings(self) -> list[str]:
        if self.arrival_hz is None or abs(self.arrival_hz / self._hz - 1) < REAL_TIME_TOLERANCE:
            return []
        return [f"{self._label}: {self._wall_complaint()}, so the rig is not in real time"]

    def arrived(self, arrival: Arrival) -> None:
        """A wrong rate would pass for loss or for duplicates, so see the first samples raw."""
        if self._first is not None:
            self._first.append(arrival)
            if sum(len(each.table) for each in self._first) >= _FIRST_SAMPLES:
                self.check_first()

    def check_first(self) -> None:
        first, self._first = self._first or [], None
        for name in ("counter", "time"):
            if clocks := [clock for each in first if (clock := getattr(each, name))]:
                ticks = np.concatenate([each.ticks for each in clocks])
                self._check_steps(name, ticks, float(clocks[-1].resolution[-1]))

    def restart(self) -> None:
        self._start = None

    def placed(self, first: int, run: Arrival, *, exact: bool = True) -> None:
        """Follow the newest samples. Unless their places are `exact`, short gaps went unseen."""
        last = first + len(run.table) - 1
        start, origin = self._start = self._start or (first, run)
        counted = last - start
        self._span = (counted + 1 - len(origin.table), run.at_s - origin.at_s)
        if run.time and origin.time and not self.time_is_summed:
            periods = float(run.time.ticks[-1] - origin.time.ticks[0])
            slack = 2 + 2 * run.time.resolution[-1] + _TIME_TOLERANCE * counted
            unseen = 0 if exact else _UNSEEN_SHARE * max(counted, _FIRST_SAMPLES)
            summed = self._runs_as_a_sum(first, run.time)
            if not -slack <= periods - counted <= slack + unseen and self._first is None:
                if not summed:
                    raise self._contradiction(self._hz * counted / (periods or np.inf))
                self.time_is_summed = True
        elif self.arrival_hz is not None and abs(self.arrival_hz / self._hz - 1) > _WALL_ERROR:
            hint = f"; {SENDING_PERIOD_HINT}" if self.arrival_hz < self._hz else ""
            raise InputError(f"{self._label}: {self._wall_complaint()}{hint}")

    def _runs_as_a_sum(self, first: int, time: ClockReadings) -> bool:
        """Each addition to a float rounds the period to the same whole number of its steps."""
        last = first + len(time.ticks) - 1
        ticks, resolution = float(time.ticks[-1]), float(time.resolution[-1])
        if resolution != self._unchanged_since[2]:
            place = int((time.resolution == resolution).argmax())
            self._unchanged_since = (first + place, float(time.ticks[place]), resolution)
        since, then, _ = self._unchanged_since
        step = round(1 / resolution) * resolution if resolution > _TIME_TOLERANCE else 1.0
        return step != 1 and abs(ticks - then - (last - since) * step) < 1

    def _check_steps(self, name: str, ticks: Table, resolution: float) -> None:
        steps = np.diff(np.unique(ticks))
        if not len(steps) and len(ticks) >= max(_FIRST_SAMPLES, 2 * resolution):
            at = f"{ticks[0] / self._hz:g} s" if name == "time" else f"{ticks[0]:g}"
            raise InputError(f"{self._label}: its {name} stands still at {at}")
        # Loss only lengthens steps, so a tenth of them at least should be one period.
        if len(steps) < 4 or np.mean(abs(steps - 1) < max(0.3, resolution)) >= 0.1:
            return
        usual = np.sort(steps)[len(steps) // 2]
        step = float(steps[abs(steps - usual) <= max(0.5 * usual, resolution)].mean())
        if name == "time":
            raise self._contradiction(self._hz / step)
        remedy = SENDING_PERIOD_HINT if step > 1 else "check channels.counter"
        raise InputError(
            f"{self._label}: its counter goes up by {step:.3g} from one sample to the next, so "
            f"they come at {self._hz / step:.5g} Hz, but sample_hz is {self._hz:g}; {remedy}"
        )

    def _wall_complaint(self) -> str:
        return f"samples arrive at {self.arrival_hz:.4g} Hz, but sample_hz is {self._hz:g}"

    def _contradiction(self, rig_hz: float) -> InputError:
        hint = f"{SENDING_PERIOD_HINT}; and " if 0 < rig_hz < 0.9 * self._hz else ""
        return InputError(
            f"{self._label}: its time gives a sample rate of {rig_hz:.5g} Hz, but sample_hz is "
            f"{self._hz:g}. If sample_hz is right, {hint}check channels.time, rig.types and "
            "rig.byte_order"
        )
