"""The modules as they really were: the scenario, the FMU's start values, and a script's inputs."""

from collections.abc import Iterator, Mapping
from typing import get_args

from orchestrator.results.recorded import RecordedRun
from orchestrator.scenario.events import Event, SwitchState
from orchestrator.signals import Array
from plant_models.truth import ModuleValues

JUDGED_KEYS = ("capacitance_f", "leakage_ohm", "switch")
"""The module values that scores and detection delays depend on."""
_SWITCH_STATES: dict[float, str] = dict(enumerate(get_args(SwitchState)))


def changes(run: RecordedRun) -> list[Event]:
    """The scenario's events and the inputs that a script set, in the order of their effect."""
    set_by_script = [
        event for each in run.inputs() for event in _as_events(run, each["time_s"], each["values"])
    ]
    events = sorted(run.scenario.events, key=lambda event: event.time_s)
    return sorted([*set_by_script, *events], key=lambda each: run.scenario.sample_at(each.time_s))


def apply_change(run: RecordedRun, event: Event, key: str, values: Array) -> None:
    """Write what `event` does to `key` into `values`, which is indexed [arm, module]."""
    if (value := getattr(event, key)) is not None:
        values[reach(run, event)] = value


def reach(run: RecordedRun, event: Event) -> tuple[list[bool], slice]:
    """The index of the modules that `event` applies to."""
    arms = [event.arm in (None, arm) for arm in run.arms]
    return arms, slice(None) if event.module is None else slice(event.module - 1, event.module)


def values_at_start(run: RecordedRun, key: str) -> Array:
    """`capacitance_f` or `leakage_ohm` by [arm, module], before any event."""
    scenario = run.scenario
    given = scenario.fmu.start_values
    ours = {name: value for name, value in given.items() if isinstance(value, int | float)}
    if not run.simulated:  # another FMU's start values have that FMU's names and units
        for name, channel in scenario.channels.items():
            if isinstance(raw := given.get(str(channel.source)), int | float):
                ours[name] = channel.sign * (channel.scale * raw + channel.offset)
    values = scenario.true_values(key, run.arms, 0)
    for event in _as_events(run, 0.0, ours):
        apply_change(run, event, key, values)
    return values


def true_capacitances_f(run: RecordedRun, sample: int) -> Array | None:
    """By [arm, module] at `sample`, if the plant is ours or the scenario states them."""
    if not (run.simulated or _states_capacitances(run)):
        return None
    values = values_at_start(run, "capacitance_f")
    for event in changes(run):
        if run.scenario.sample_at(event.time_s) < run.origin + sample:
            apply_change(run, event, "capacitance_f", values)
    return values


def _states_capacitances(run: RecordedRun) -> bool:
    """A `[truth]` without them means the nameplate's, as only a simulation can have exactly."""
    if (truth := run.scenario.truth) is None:
        return False
    tables = (truth, *(each for _, each in truth if isinstance(each, ModuleValues)))
    stated = any(table.capacitance_f is not None for table in tables)
    return stated or run.read(0, 0).v_cap is not None


def _as_events(run: RecordedRun, time_s: float, values: Mapping[str, float]) -> Iterator[Event]:
    """From inputs with names such as `capacitance_f_upper_3`."""
    for name, value in values.items():
        for key in (key for key in JUDGED_KEYS if name.startswith(f"{key}_")):
            arm, _, module = name.removeprefix(f"{key}_").rpartition("_")
            state = _SWITCH_STATES.get(value) if key == "switch" else value
            if module.isdecimal() and state is not None:
                fields = {"time_s": time_s, "arm": arm, "module": int(module), key: state}
                yield Event.model_construct(None, **fields)  # the plant has accepted the value
