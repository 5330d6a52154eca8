"""How long each fault took to raise its alarm."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from orchestrator.scenario.events import Event

if TYPE_CHECKING:
    from orchestrator.results.folder import Run

_LOOK_BACK_S = 1.0
_VOLTAGE_KINDS = {"over-voltage": 1, "under-voltage": -1}


def faults(run: "Run", raised: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """The faults that events injected, and the true crossings that voltage alarms followed."""
    found = []
    end_s = (run.origin + run.estimated_samples - 1) / run.scenario.sample_hz
    for event in run.scenario.events:
        for kind in _injected(run, event) if event.time_s < end_s else ():
            module = None if kind.endswith("sensor") else event.module
            delays_s = (
                alarm["time_s"] - event.time_s
                for alarm in raised
                if alarm["kind"] == kind
                and alarm["time_s"] >= event.time_s
                and event.arm in (None, alarm["arm"])
                and module in (None, alarm["module"])
            )
            found.append(_fault(kind, event.arm, module, event.time_s, next(delays_s, None)))
    seen = set()
    for alarm in raised:
        place = (alarm["kind"], alarm["arm"], alarm["module"])
        if alarm["kind"] in _VOLTAGE_KINDS and place not in seen:
            seen.add(place)
            if (crossed_s := _true_crossing_s(run, alarm)) is not None:
                found.append(_fault(*place, crossed_s, alarm["time_s"] - crossed_s))
    return sorted(found, key=lambda fault: fault["time_s"])


def slowest_detection_s(found: Sequence[dict[str, Any]]) -> float | None:
    """`None` if there is no fault, or if one was never detected."""
    delays_s = [fault["detection_delay_s"] for fault in found]
    return None if None in delays_s else max(delays_s, default=None)


def _fault(
    kind: str, arm: str | None, module: int | None, time_s: float, delay_s: float | None
) -> dict[str, Any]:
    delay_s = None if delay_s is None else round(delay_s, 9)
    return dict(kind=kind, arm=arm, module=module, time_s=time_s, detection_delay_s=delay_s)  # noqa: C408


def _injected(run: "Run", event: Event) -> Iterator[str]:
    """An event that mends a module, or leaves it healthy, is no fault."""
    if event.capacitance_f is not None and event.capacitance_f < _before(
        run, event, "capacitance_f"
    ):
        yield "capacitance-loss"
    if event.leakage_ohm is not None and event.leakage_ohm < _before(run, event, "leakage_ohm"):
        yield "leakage"
    if event.voltage_sensor not in (None, "healthy"):
        yield "voltage-sensor"
    if event.current_sensor not in (None, "healthy"):
        yield "current-sensor"


def _before(run: "Run", event: Event, key: str) -> float:
    sample = run.scenario.sample_at(event.time_s)
    values = run.scenario.true_values(key, event.arms(run.scenario.converter), sample)
    return float(values[:, slice(None) if event.module is None else event.module - 1].max())


def _true_crossing_s(run: "Run", alarm: dict[str, Any]) -> float | None:
    """When the true voltage first passed the alarm's limit, within the second before it."""
    sample_hz = run.scenario.sample_hz
    stop = round(alarm["time_s"] * sample_hz - run.origin) + 1
    for block in run.blocks(max(stop - round(_LOOK_BACK_S * sample_hz), 0), stop):
        if block.v_cap is None:
            break
        true_v = block.v_cap[:, run.arms.index(alarm["arm"]), alarm["module"] - 1]
        past = np.flatnonzero(_VOLTAGE_KINDS[alarm["kind"]] * (true_v - alarm["limit"]) > 0)
        if len(past):
            return float(run.times(block)[past[0]])
    return None
