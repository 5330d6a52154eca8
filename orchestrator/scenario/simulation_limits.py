"""What a real rig may have, but the simulated plant would get wrong or ignore."""

from collections.abc import Iterator, Sequence

from orchestrator.scenario.events import GRID_KEYS, Event
from plant_models.truth import Circuit

_CURRENT_KEYS = ("active_a", "reactive_a")
_OPEN_LOOP = "it needs grid.current_control"


def cannot_be_simulated(circuit: Circuit, events: Sequence[Event]) -> Iterator[str]:
    """Each problem, after the key that causes it."""
    grid = circuit.grid
    if grid and circuit.start:
        yield "[start] cannot be simulated on a [grid]: the plant has no breaker to close"
    if grid and grid.current_control and circuit.modulation.third_harmonic:
        yield "modulation.third_harmonic: the grid's current control adds none; set it to 0"
    if grid and not grid.current_control and grid.current_limit_a:
        yield f"grid.current_limit_a: {_OPEN_LOOP}; control.trip_a acts in open loop too"
    for number, event in enumerate(events, 1):
        for key in event.changes():
            if problem := input_problem(circuit, key):
                yield f"events[{number}].{key}: {problem}"


def input_problem(circuit: Circuit, key: str) -> str | None:
    """Why this key of an event would do nothing to the circuit, or the wrong thing."""
    grid = circuit.grid
    if key == "dc_fault_ohm" and not circuit.dc_link.has_impedance:
        return "an ideal link would not feel it; give dc_link.resistance_ohm or inductance_h"
    if grid is None:
        return "it needs a [grid]" if key in _CURRENT_KEYS + GRID_KEYS else None
    if key in _CURRENT_KEYS and not grid.current_control:
        return _OPEN_LOOP
    if key in _CURRENT_KEYS and isinstance(getattr(grid, key), list):
        return f"grid.{key} is a schedule; use one or the other"
    if key == "index" and grid.current_control:
        return "on a [grid], set active_a or reactive_a instead"
    return None
