"""What the live page needs beyond the summary: the alarm limits, and a few cycles of waveform."""

import base64
import json
import math
import time
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimator_node.protocol.frames import Kind, Message
from estimator_node.protocol.payloads import alarms_in, estimate_key
from estimator_node.settings import JobSettings
from plant_models.clock import Clock

PERIOD_S = 0.5
REPEAT_PERIOD_S = 2.0
"""How often the last alarm's waveforms are sent again, for a page that joins late."""
MAX_BYTES = 100_000
"""Below the 128 kB at which brokers are commonly limited."""
_CYCLES = 3
_MAX_SAMPLES = 2000
_MIN_SAMPLES = 16
_SHARE_AFTER_ALARM = 0.25
_MAX_DRAWN_MODULES = 12
_BYTES_PER_VALUE = 4 * 4 / 3  # float32, in base64
_HEAD_BYTES, _BYTES_PER_TRACE = 600, 40  # the JSON around the values
_ESTIMATES = estimate_key(0, "voltage_v")


def limits(settings: JobSettings) -> dict[str, float]:
    """The nameplate's capacitance and, if protection is on, the limits on each module."""
    converter, protection = settings.converter, settings.protection
    found = {"nameplate_f": converter.capacitance_f}
    return found | protection.module_limits(converter) if protection.enabled else found


class _Block(NamedTuple):
    """Samples `first` up to `stop`, indexed [sample, arm, module]."""

    first: int
    stop: int
    v_arm: NDArray[Any]
    i_arm: NDArray[Any]
    voltage_v: NDArray[Any]


class Scope:
    """An oscilloscope on one run: it shows the last cycles, and an alarm triggers a capture.

    No sample is left out. Where a message would be too large, it first gives an arm's lowest and
    highest module in place of each one, and then a shorter time.
    """

    def __init__(
        self, node: str, run: str, settings: JobSettings, max_bytes: int | None = None
    ) -> None:
        self._names, self._settings = {"node": node, "run": run}, settings
        self._clock = Clock(settings.sample_hz, settings.origin)
        room = min(max_bytes or MAX_BYTES, MAX_BYTES) - _HEAD_BYTES
        arms, modules = len(settings.arms), settings.converter.modules
        ripple_bytes = 2 * arms * (_BYTES_PER_TRACE + modules * _BYTES_PER_VALUE)
        self._with_ripple = ripple_bytes < room / 2
        room -= math.ceil(ripple_bytes) if self._with_ripple else 0
        cycle = settings.sample_hz / settings.modulation.output_hz
        wanted = min(math.ceil(_CYCLES * cycle), _MAX_SAMPLES)

        def fitting(traces: int) -> int:
            return int((room / traces - _BYTES_PER_TRACE) / _BYTES_PER_VALUE)

        self._each_module = (
            modules <= _MAX_DRAWN_MODULES and fitting(arms * (2 + modules)) >= wanted
        )
        self._samples = wanted if self._each_module else min(wanted, fitting(4 * arms + 1))
        self._blocks: deque[_Block] = deque()
        self._trigger: tuple[dict[str, Any], int] | None = None  # the alarm, and its capture's end
        self._capture: bytes | None = None
        self._live_due_s = self._repeat_due_s = self._armed_s = 0.0

    def take(self, request: Message, reply: Message, done: int) -> Iterator[bytes]:
        """The messages that are due, once `reply` has brought the run to `done` samples."""
        if self._samples < _MIN_SAMPLES:
            return
        now_s, ending = time.monotonic(), reply.kind is not Kind.ESTIMATES
        if not ending:
            self._keep(request, reply, done)
            if self._trigger is None and now_s >= self._armed_s:
                self._trigger = self._first_raised(reply)
        if not self._blocks:
            return
        if self._trigger and (ending or done >= self._trigger[1]):
            self._capture = self._message(min(self._trigger[1], done), self._trigger[0])
            self._trigger, self._repeat_due_s, self._armed_s = None, now_s, now_s + PERIOD_S
        if self._capture and now_s >= self._repeat_due_s:
            self._repeat_due_s = now_s + REPEAT_PERIOD_S
            yield self._capture
        if ending or now_s >= self._live_due_s:
            self._live_due_s = now_s + PERIOD_S
            yield self._message(done, None)

    def _keep(self, request: Message, reply: Message, done: int) -> None:
        v_arm, i_arm = request.arrays["v_arm"], request.arrays["i_arm"]
        first = done - len(v_arm)
        self._blocks.append(_Block(first, done, v_arm, i_arm, reply.arrays[_ESTIMATES]))
        while self._blocks[0].stop <= first - self._samples:
            self._blocks.popleft()

    def _first_raised(self, reply: Message) -> tuple[dict[str, Any], int] | None:
        for alarm in alarms_in(reply.fields):
            if alarm["active"]:
                sample = self._clock.nearest_sample(alarm["time_s"])
                named = {key: alarm[key] for key in ("kind", "arm", "module", "time_s")}
                stop = sample + math.ceil(_SHARE_AFTER_ALARM * self._samples)
                return named, max(stop, self._blocks[-1].first + 1)
        return None

    def _message(self, stop: int, alarm: dict[str, Any] | None) -> bytes:
        settings, start = self._settings, max(stop - self._samples, self._blocks[0].first)
        cuts = [
            (block, slice(max(start - block.first, 0), max(stop - block.first, 0)))
            for block in self._blocks
        ]
        v_arm, i_arm, voltage_v = (
            np.concatenate([getattr(block, name)[rows] for block, rows in cuts])
            for name in ("v_arm", "i_arm", "voltage_v")
        )
        arms = {}
        for a, arm in enumerate(settings.arms):
            if self._each_module:
                shown = {f"module {j}": each for j, each in enumerate(voltage_v[:, a].T, 1)}
            else:
                shown = {"lowest": voltage_v[:, a].min(1), "highest": voltage_v[:, a].max(1)}
                if alarm and alarm["arm"] == arm and alarm["module"]:
                    shown[f"module {alarm['module']}"] = voltage_v[:, a, alarm["module"] - 1]
            arms[arm] = {
                "v_arm": _packed(v_arm[:, a]),
                "i_arm": _packed(i_arm[:, a]),
                "voltage_v": {name: _packed(values) for name, values in shown.items()},
            }
            if self._with_ripple:
                arms[arm]["low_v"] = _packed(voltage_v[:, a].min(0))
                arms[arm]["high_v"] = _packed(voltage_v[:, a].max(0))
        content = {
            "start_s": self._clock.time_s(start),
            "sample_hz": settings.sample_hz,
            "alarm": alarm,
            "arms": arms,
        }
        return json.dumps(self._names | content).encode()


def _packed(values: NDArray[Any]) -> str:
    with np.errstate(over="ignore"):
        return base64.b64encode(values.astype("<f4").tobytes()).decode()
