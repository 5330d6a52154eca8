"""The one table from which the FMU's C table and its model description are generated."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from enum import Enum
from itertools import product, repeat
from operator import attrgetter
from typing import Any, get_args

from plant_models.control import MAX_SCHEDULE_POINTS
from plant_models.parameters import (
    MAX_LAG_S,
    Bridge,
    CarrierOrder,
    Latch,
    ModulationKind,
    Sensor,
    SensorKind,
    VoltageAcross,
)
from plant_models.signals import SIGNALS, Per, Signal
from plant_models.truth import Circuit

_HUGE = 1e30
_TINY = 1e-30


class Role(Enum):
    """A variable's FMI causality and variability."""

    FIXED = ("parameter", "fixed")
    TUNABLE = ("parameter", "tunable")
    INPUT = ("input", "continuous")
    OUTPUT = ("output", "continuous")
    HELD = ("output", "discrete")

    @property
    def is_output(self) -> bool:
        return self in (Role.OUTPUT, Role.HELD)


@dataclass(frozen=True)
class Variable:
    """A row of the table or, once expanded, one scalar. Its place is its value reference."""

    name: str
    role: Role
    unit: str
    description: str
    source: str | Callable[[Circuit], float | list[float]] | None = None
    """The start value's path in a `Circuit`, or its key among the true module values."""
    least: float = 0.0
    most: float = _HUGE
    per: Per = "converter"
    """What the row is repeated for, as in `Signal.per`."""
    member: str = ""
    """Its place in the C struct `Settings`, if that is not its name; once expanded, in `State`.

    The indices go at its end, or in place of `[]`."""
    start: float = 0.0
    """Also where the source is absent from the circuit."""
    bridge: Bridge | None = None
    """The only kind of module that has it."""


_V, _R = Variable, Role
_CHANGE_ONLY_AT_INSTANTS = ("gates", "levels", "duty", "i_clamp", "is_blocked")


def _choice(name: str, what: str, path: str, options: object) -> Variable:
    """A key with a few named values, as the place of its value among them."""
    values = get_args(options)
    listed = ", ".join(f"{number} {value}" for number, value in enumerate(values))

    def place(circuit: Circuit) -> float:
        return values.index(attrgetter(path)(circuit))

    return _V(name, _R.FIXED, "1", f"{what}: {listed}", place, most=len(values) - 1)


def _sensor(kind: SensorKind) -> Iterator[Variable]:
    """The chain of the voltage or current sensors: for all arms, and then each arm's own."""
    name, unit = f"{kind}_sensor", "V" if kind == "voltage" else "A"

    def value(sensor: Sensor, key: str) -> float:
        lowest, highest = sensor.range or (0.0, 0.0)
        return float((dict(sensor) | {"lowest": lowest, "highest": highest})[key])

    def shared(key: str) -> Callable[[Circuit], float]:
        return lambda circuit: value(getattr(circuit, name), key)

    def chains(circuit: Circuit) -> list[Sensor]:
        return [circuit.arm_sensor(arm, kind) for arm in circuit.converter.arms]

    def own(key: str) -> Callable[[Circuit], list[float]]:
        return lambda circuit: [value(sensor, key) for sensor in chains(circuit)]

    def differs(circuit: Circuit) -> list[float]:
        return [sensor != getattr(circuit, name) for sensor in chains(circuit)]

    # fmt: off
    rows = (
        _V("tail_share", _R.FIXED, "1", "Share by which a step reads too high at first", None,
           -0.5, 0.5),
        _V("tail_s", _R.FIXED, "s", "Time constant with which that fades", None, 1e-6, 1),
        _V("ringing_share", _R.FIXED, "1", "Share of each step that overshoots and rings", most=2),
        _V("ringing_hz", _R.FIXED, "Hz", "Frequency of that ringing"),
        _V("ringing_decay_s", _R.FIXED, "s", "Time constant of that ringing", most=MAX_LAG_S),
        _V("time_constant_s", _R.FIXED, "s", "The transducer's lag", most=MAX_LAG_S),
        _V("first_order_hz", _R.FIXED, "Hz", "Corner of a first-order filter; 0 for none"),
        _V("second_order_hz", _R.FIXED, "Hz", "Corner of a Butterworth filter; 0 for none"),
        _V("average_s", _R.FIXED, "s", "Length of a moving mean", most=MAX_LAG_S),
        _V("average_order", _R.FIXED, "1", "How often that mean is applied", None, 1, 5),
        _V("delay_s", _R.FIXED, "s", "Delay", most=MAX_LAG_S),
        _V("full_scale", _R.FIXED, unit, "The scale that bow_share spans; 0 for no bow"),
        _V("bow_share", _R.FIXED, "1", "Error at half that scale, as a share of it", None,
           -0.1, 0.1),
        _V("gain", _R.FIXED, "1", "Gain"),
        _V("lowest", _R.FIXED, unit, "Lowest reading", None, -_HUGE),
        _V("highest", _R.FIXED, unit, "Highest reading; no range unless it is above the lowest",
           None, -_HUGE),
        _V("bits", _R.FIXED, "1", "Resolution over the range; 0 for any", most=32),
    )
    # fmt: on
    for row in rows:
        key = row.name
        yield replace(row, name=f"{name}_{key}", source=shared(key), member=f"{name}.{key}")
        yield replace(
            row, name=f"own_{name}_{key}", source=own(key), per="arm", member=f"own_{name}[].{key}"
        )
    what = f"1: the arm's chain is own_{name}_*, and not {name}_*"
    yield _V(f"has_own_{name}", _R.FIXED, "1", what, differs, most=1, per="arm")


def _grid_current(kind: str, what: str) -> Iterator[Variable]:
    """An input for a steady value, and parameters for a schedule that is added to it."""

    def points(circuit: Circuit) -> list[list[float]]:
        value = getattr(circuit.grid, f"{kind}_a", 0.0)
        return value if isinstance(value, list) else []

    def steady(circuit: Circuit) -> float:
        return 0.0 if points(circuit) else getattr(circuit.grid, f"{kind}_a", 0.0)

    def of_point(k: int, place: int) -> Callable[[Circuit], float]:
        return lambda circuit: points(circuit)[k][place] if k < len(points(circuit)) else 0.0

    name = f"{kind}_schedule"
    yield _V(f"{kind}_a", _R.INPUT, "A", f"Peak grid current {what}", steady, -_HUGE)
    # fmt: off
    yield _V(f"{name}_points", _R.FIXED, "1", f"Points of a schedule that adds to {kind}_a",
             lambda circuit: len(points(circuit)), 0, MAX_SCHEDULE_POINTS, member=f"{name}.points")
    for k in range(MAX_SCHEDULE_POINTS):
        yield _V(f"{name}_time_s_{k + 1}", _R.FIXED, "s", "A point's time", of_point(k, 0),
                 member=f"{name}.time_s[{k}]")
        yield _V(f"{name}_value_a_{k + 1}", _R.FIXED, "A", "A point's current", of_point(k, 1),
                 -_HUGE, member=f"{name}.value[{k}]")
    # fmt: on


# fmt: off
_SETTINGS = (
    _V("index", _R.INPUT, "1", "Modulation index", "modulation.index", most=2),
    _V("level_adjustment", _R.INPUT, "1", "Shift from an arm's first carrier to its last",
       "modulation.level_adjustment", -1, 1),
    _V("dc_link_v", _R.INPUT, "V", "DC link voltage", "converter.dc_link_v"),
    _V("load_resistance_ohm", _R.INPUT, "Ohm", "Load resistance", "load.resistance_ohm"),
    _V("load_inductance_h", _R.INPUT, "H", "Load inductance", "load.inductance_h"),
    _V("offset", _R.INPUT, "1", "Added to the module's reference", None, -1, 1, "module"),
    _V("signed_offset", _R.INPUT, "1", SIGNALS["signed_offset"].description, None, -1, 1, "module"),
    _V("blocked", _R.INPUT, "1", "1: every switch is off", most=1),
    _V("use_external_references", _R.INPUT, "1", "1: the arms follow external_reference", most=1),
    _V("external_reference", _R.INPUT, "1", "Share of the arm to insert", None, -1, 2, "arm"),
    _V("use_external_gates", _R.INPUT, "1", "1: the modules follow external_gate", most=1),
    _V("external_gate", _R.INPUT, "1", "Above 0.5 inserts the module", most=1, per="module",
       member="external_level", bridge="half"),
    _V("external_level", _R.INPUT, "1", "Above 0.5 inserts the module, below -0.5 in reverse",
       None, -1, 1, "module", bridge="full"),
    _V("use_external_order", _R.INPUT, "1", "1: modules are sorted by signed_offset, and take "
       "turns while all of an arm's are 0", "external_order", most=1),
    *_grid_current("active", "in phase with the grid's voltage"),
    *_grid_current("reactive", "that leads the grid's voltage by 90 degrees"),
    _V("dc_fault_ohm", _R.INPUT, "Ohm", "Fault across the DC terminals; 0 for none"),
    _V("grid_share", _R.INPUT, "1", "The grid's voltage as a share of grid_peak_v", most=10,
       per="phase", start=1.0),
    _V("grid_hz", _R.INPUT, "Hz", "The grid's frequency; 0 for output_hz", most=1e4),
    _V("grid_phase_deg", _R.INPUT, "deg", "Added to the grid's angle", None, -_HUGE),
    _V("use_external_grid", _R.INPUT, "1", "1: the grid's source is external_v_grid", most=1),
    _V("external_v_grid", _R.INPUT, "V", "Voltage behind the load", None, -_HUGE, per="phase"),

    _V("capacitance_f", _R.TUNABLE, "F", "True capacitance", "capacitance_f", _TINY,
       per="module"),
    _V("esr_ohm", _R.TUNABLE, "Ohm", "True series resistance", "esr_ohm", per="module"),
    _V("leakage_ohm", _R.TUNABLE, "Ohm", "True parallel resistance", "leakage_ohm", _TINY,
       per="module"),
    _V("switch", _R.TUNABLE, "1", "0 healthy, 1 upper switch open, 2 lower switch open, 3 shorted, "
       "4 bypassed", most=4, per="module", member="switch_state", bridge="half"),
    _V("switch", _R.TUNABLE, "1", "0 healthy, 1 and 2 left upper and lower switch open, 3 shorted, "
       "4 bypassed, 5 and 6 right upper and lower switch open", most=6, per="module",
       member="switch_state", bridge="full"),
    _V("voltage_offset_v", _R.TUNABLE, "V", "Offset of the arm voltage sensors",
       "truth.voltage_offset_v", -_HUGE),
    _V("current_offset_a", _R.TUNABLE, "A", "Offset of the arm current sensors",
       "truth.current_offset_a", -_HUGE),

    _V("initial_voltage_v", _R.FIXED, "V", "Capacitor voltage at the start", "initial_voltage_v",
       per="module"),
    _V("sample_hz", _R.FIXED, "Hz", "Rate at which inputs are taken and noise is drawn",
       "sample_hz", 10, 1e7),
    _V("module_v", _R.FIXED, "V", "Rated module voltage", "converter.rated_module_v", _TINY),
    _V("link_ratio", _R.FIXED, "1", "Rated link voltage over that of an arm's modules",
       "converter.link_ratio", _TINY),
    _V("rated_capacitance_f", _R.FIXED, "F", "The capacitance that the controller expects",
       "converter.capacitance_f", _TINY),
    _V("switch_resistance_ohm", _R.FIXED, "Ohm", "Resistance of a conducting switch",
       "converter.switch_resistance_ohm"),
    _V("junction_drop_v", _R.FIXED, "V", "Constant drop of a conducting switch",
       "converter.junction_drop_v"),
    _V("diode_excess_v", _R.FIXED, "V", "A diode's drop less a transistor's",
       "converter.diode_excess_v", -_HUGE),
    _V("dead_time_s", _R.FIXED, "s", "Time for which both of a module's switches are off",
       "converter.dead_time_s"),
    _V("arm_inductance_h", _R.FIXED, "H", "Arm inductance", "converter.arm_inductance_h", _TINY),
    _V("arm_resistance_ohm", _R.FIXED, "Ohm", "Arm resistance", "converter.arm_resistance_ohm"),
    _V("clamp_inductance_h", _R.FIXED, "H", "Clamp inductance", "converter.clamp_inductance_h",
       _TINY, start=1.0),
    _V("clamp_resistance_ohm", _R.FIXED, "Ohm", "Clamp resistance",
       "converter.clamp_resistance_ohm"),
    _V("clamp_drop_v", _R.FIXED, "V", "Forward drop of a clamp diode", "converter.clamp_drop_v"),
    _V("carrier_hz", _R.FIXED, "Hz", "Carrier frequency", "modulation.carrier_hz", 1, 1e6,
       start=1.0),
    _V("output_hz", _R.FIXED, "Hz", "Output frequency", "modulation.output_hz", 0.1, 1e4),
    _V("phase_deg", _R.FIXED, "deg", "Angle of the reference at the start", "modulation.phase_deg",
       -_HUGE),
    _V("level_follows_current", _R.FIXED, "1", "1: the level adjustment takes the sign of the "
       "measured arm current", "modulation.level_follows_current", most=1),
    _V("neutral_floats", _R.FIXED, "1", "1: the star point of a three-phase load floats",
       lambda circuit: circuit.load.neutral == "floating", most=1),
    _V("voltage_noise_v", _R.FIXED, "V", "Standard deviation of the voltage sensors' noise",
       "sensors.voltage_noise_v"),
    _V("current_noise_a", _R.FIXED, "A", "Standard deviation of the current sensors' noise",
       "sensors.current_noise_a"),
    _V("seed", _R.FIXED, "1", "Seed of the sensors' noise", "truth.seed", most=2**31),
    _V("gate_delay_s", _R.FIXED, "s", "Age of the gate outputs", "sensors.gate_delay_s",
       most=MAX_LAG_S),
    *_sensor("voltage"),
    *_sensor("current"),
    _choice("voltage_across", "What the voltage sensor spans", "sensors.voltage_across",
            VoltageAcross),
    _V("clamps", _R.FIXED, "1", "0: an ordinary MMC", "converter.clamps", most=1),
    _V("driver_delay_s", _R.FIXED, "s", "From a gate to its switches", "converter.driver_delay_s",
       most=MAX_LAG_S),
    _choice("kind", "Modulation", "modulation.kind", ModulationKind),
    _choice("carrier_order", "Order of the carriers", "modulation.carrier_order", CarrierOrder),
    _choice("latch", "When a module takes its reference", "modulation.latch", Latch),
    _V("third_harmonic", _R.FIXED, "1", "As a share of the fundamental",
       "modulation.third_harmonic", -1, 1),
    _V("digital", _R.FIXED, "1", "1: the reference is computed once a sample, and held",
       "modulation.digital", most=1),
    _V("latency_samples", _R.FIXED, "1", "From a sample until references, gates and the order of "
       "insertion apply", "modulation.latency_samples", most=1),
    _V("ripple_share", _R.FIXED, "1", "Peak of the link's ripple", "dc_link.ripple_share", most=1),
    _V("ripple_hz", _R.FIXED, "Hz", "Frequency of the link's ripple", "dc_link.ripple_hz"),
    _V("link_resistance_ohm", _R.FIXED, "Ohm", "In series with the link's source",
       "dc_link.resistance_ohm"),
    _V("link_inductance_h", _R.FIXED, "H", "In series with the link's source",
       "dc_link.inductance_h"),
    _V("grid_peak_v", _R.FIXED, "V", "Peak voltage of the grid; 0 for none", "grid.peak_v"),
    _V("grid_fifth_harmonic", _R.FIXED, "1", "As a share of the fundamental",
       "grid.fifth_harmonic", -1, 1),
    _V("grid_bandwidth_hz", _R.FIXED, "Hz", "Bandwidth of the grid current's control",
       "grid.bandwidth_hz", start=300.0),
    _V("current_control", _R.FIXED, "1", "0: the converter runs in open loop on the grid",
       "grid.current_control", most=1, start=1.0),
    _V("pll_hz", _R.FIXED, "Hz", "Bandwidth of the phase-locked loop; 0 for output_hz / 5",
       "grid.pll_hz"),
    _V("current_limit_a", _R.FIXED, "A", "Limit of the grid current's peak; 0 for none",
       "grid.current_limit_a"),
    _V("support_gain", _R.FIXED, "1", "Lagging current, as a share of that limit, for each share "
       "that the grid's voltage is low", "grid.support_gain"),
    _V("energy_hz", _R.FIXED, "Hz", "Bandwidth of the control of the arms' energies; 0 for none",
       "control.energy_hz"),
    _V("trip_a", _R.FIXED, "A", "Arm current that blocks the converter; 0 for none",
       "control.trip_a"),
    _V("restart_s", _R.FIXED, "s", "Time for which all must be well before it then restarts",
       "control.restart_s"),
    _V("circulating_hz", _R.FIXED, "Hz", "Bandwidth of the circulating current's suppression",
       "control.circulating_hz"),
    _V("balancing_gain", _R.FIXED, "1", "Offset for each share of rated voltage that a module is "
       "from its arm's mean", "control.balancing_gain"),
    _V("balancing_limit", _R.FIXED, "1", "Limit of that offset", "control.balancing_limit", most=1),
    _V("sort_every", _R.FIXED, "1", "Samples between sortings", "control.sort_every", 1, 1e9),
    _V("sort_band", _R.FIXED, "1", "Share of rated voltage by which a module must lead an inserted "
       "one to displace it", "control.sort_band", most=1),
    _V("module_noise", _R.FIXED, "1", "Standard deviation of the module sensors' noise, as a share "
       "of rated voltage", "control.module_noise", most=1),
    _V("start_blocked_s", _R.FIXED, "s", "Time for which the converter starts blocked; 0 for no "
       "start sequence", "start.blocked_s"),
    _V("start_charging_s", _R.FIXED, "s", "Time in which the references then fall from 1 to 1/2",
       "start.charging_s", _TINY, start=0.2),
    _V("start_ramp_s", _R.FIXED, "s", "Time in which the modulation index then rises",
       "start.ramp_s", _TINY, start=0.1),
    _V("start_resistor_ohm", _R.FIXED, "Ohm", "Pre-charge resistor in each arm",
       "start.resistor_ohm"),
)
# fmt: on

_OUTPUTS = tuple(
    _V(
        signal.prefix,
        _R.HELD if name in _CHANGE_ONLY_AT_INSTANTS else _R.OUTPUT,
        signal.unit or "1",
        signal.description,
        per=signal.per,
        member="level" if name == "gates" else "",
        bridge=signal.bridge,
    )
    for name, signal in SIGNALS.items()
    if signal.simulated
    and signal.prefix not in {row.name for row in _SETTINGS}  # those signals are commands
)


def variables(circuit: Circuit) -> list[Variable]:
    """Every scalar of the FMU, with `circuit`'s start values."""
    return [scalar for row in _OUTPUTS + _SETTINGS for scalar in _expand(row, circuit)]


def start_values(circuit: Circuit) -> dict[str, float]:
    """What turns any of our FMUs of the same size into `circuit`."""
    return {each.name: each.start for each in variables(circuit) if not each.role.is_output}


def _expand(row: Variable, circuit: Circuit) -> Iterator[Variable]:
    member = f"{'outputs' if row.role.is_output else 'settings'}.{row.member or row.name}"
    signal, converter = (
        Signal(row.name, row.per, "<f8", row.unit, bridge=row.bridge),
        circuit.converter,
    )
    size = converter, converter.arms, circuit.sensors.voltage_groups
    names, places = signal.columns(*size), product(*map(range, signal.shape(*size)))
    for name, place, start in zip(names, places, _starts(row, circuit), strict=False):
        indices = "".join(f"[{index}]" for index in place)
        own = member.replace("[]", indices) if "[]" in member else member + indices
        yield replace(row, name=name, member=own, start=float(start))


def _starts(row: Variable, circuit: Circuit) -> Iterable[float]:
    if row.source is None:
        return repeat(row.start)
    if not isinstance(row.source, str):
        starts = row.source(circuit)
        return starts if isinstance(starts, list) else repeat(starts)
    if row.per == "module":
        arms = circuit.converter.arms
        return [value for arm in arms for value in circuit.module_values(arm, row.source)]
    value: Any = circuit
    for key in row.source.split("."):
        value = None if value is None else getattr(value, key)
    return repeat(row.start if value is None else value)
