"""How long each fault took to raise its alarm."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from orchestrator.results.drifts import drifts
from orchestrator.results.recorded import RecordedRun
from orchestrator.results.truth import changes

Fault = dict[str, Any]
"""Its `kind`, `arm`, `module`, `time_s` and `detection_delay_s`, as the summary lists them."""

_LOOK_BACK_S = 1.0
_VOLTAGE_KINDS = {"over-voltage": 1, "under-voltage": -1}
_SENSOR_KINDS = {"voltage_sensor": "voltage-sensor", "current_sensor": "current-sensor"}
_FAILED_SWITCH = ("upper-open", "lower-open", "shorted")  # a bypass is ordered, and is no fault


def faults(run: RecordedRun) -> list[Fault]:
    """The faults that were injected, and the true crossings that voltage alarms followed."""
    found = list(_injected(run))
    awaited, seen = list(found), set()
    for alarm in (alarm for alarm in run.alarms() if alarm["active"]):
        for fault in [fault for fault in awaited if _answers(alarm, fault)]:
            fault["detection_delay_s"] = round(alarm["time_s"] - fault["time_s"], 9)
            awaited.remove(fault)
        place = (alarm["kind"], alarm["arm"], alarm["module"])
        if alarm["kind"] in _VOLTAGE_KINDS and place not in seen:
            seen.add(place)
            found += _true_crossing(run, alarm)
    return sorted(found, key=lambda fault: fault["time_s"])


def slowest_detection_s(found: Sequence[Fault]) -> float | None:
    """`None` if there is no fault, or if one has no delay."""
    delays_s = [fault["detection_delay_s"] for fault in found]
    return None if None in delays_s else max(delays_s, default=None)


def undetected(found: Sequence[Fault]) -> list[Fault]:
    """Not those whose delay is unknown only because their samples were deleted."""
    return [each for each in found if each["detection_delay_s"] is None and each.get("kept", True)]


def _fault(kind: str, arm: str | None, module: int | None, time_s: float) -> Fault:
    return {"kind": kind, "arm": arm, "module": module, "time_s": time_s, "detection_delay_s": None}


def _answers(alarm: dict[str, Any], fault: Fault) -> bool:
    return bool(
        alarm["kind"] == fault["kind"]
        and alarm["time_s"] >= fault["time_s"]
        and fault["arm"] in (None, alarm["arm"])
        and fault["module"] in (None, alarm["module"])
    )


def _injected(run: RecordedRun) -> Iterator[Fault]:
    """A change that mends a module, or is made in an arm that was not recorded, is no fault."""
    end_s = run.clock.time_s(run.estimated_samples - 1)
    events = [
        each for each in changes(run) if each.time_s < end_s and each.arm in (None, *run.arms)
    ]
    worn = list(drifts(run, events))
    for event in events:
        for drift, time_s in worn:
            if drift.first_step is event:
                yield _fault(drift.kind, event.arm, event.module, time_s)
        if event.switch in _FAILED_SWITCH:
            yield _fault("switch-fault", event.arm, event.module, event.time_s)
        for key, kind in _SENSOR_KINDS.items():
            if getattr(event, key) not in (None, "healthy"):
                yield _fault(kind, event.arm, None, event.time_s)


def _true_crossing(run: RecordedRun, alarm: dict[str, Any]) -> Iterator[Fault]:
    """When the true voltage first passed the alarm's limit, if it did in the second before it.

    While it was past the limit in the second before that too, the search goes further back.
    """
    if run.read(0, 0).v_cap is None:
        return
    stop = min(run.clock.nearest_sample(alarm["time_s"]) + 1, run.samples)
    oldest = next((span.start for span in run.kept if stop - 1 in span), stop)
    sign, earliest = _VOLTAGE_KINDS[alarm["kind"]], oldest
    if run.scenario.start and sign < 0 and oldest == 0:  # an empty module is not yet a fault
        earliest = _first_past(run, alarm, +1, 0, stop)
    second, crossed = round(_LOOK_BACK_S * run.scenario.sample_hz), stop
    while (
        past := _first_past(run, alarm, sign, max(crossed - second, earliest), crossed)
    ) < crossed:
        crossed = past
    place = (alarm["kind"], alarm["arm"], alarm["module"])
    fault = _fault(*place, run.clock.time_s(min(crossed, stop - 1)))
    cycle = run.scenario.sample_hz / run.scenario.modulation.output_hz
    if oldest > 0 and (oldest == stop or crossed < min(oldest + cycle, stop)):
        yield fault | {"kept": False}  # an earlier peak of the ripple may have passed the limit
    elif crossed < stop:
        yield fault | {"detection_delay_s": round(alarm["time_s"] - fault["time_s"], 9)}


def _first_past(run: RecordedRun, alarm: dict[str, Any], sign: int, start: int, stop: int) -> int:
    """The first sample whose true voltage is above (+1) or below (−1) the limit, or else `stop`."""
    for block in run.blocks(start, stop):
        assert block.v_cap is not None
        true_v = block.v_cap[:, run.arms.index(alarm["arm"]), alarm["module"] - 1]
        if len(past := np.flatnonzero(sign * (true_v - alarm["limit"]) > 0)):
            return block.first + int(past[0])
    return stop
