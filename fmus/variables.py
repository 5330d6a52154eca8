"""The one table from which the FMU's C table and its model description are generated."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import Enum
from operator import attrgetter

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


class Per(Enum):
    """What a row of the table is repeated for."""

    CONVERTER, PHASE, ARM, MODULE, CLAMP = range(5)


@dataclass(frozen=True)
class Variable:
    """A row of the table or, once expanded, one scalar. Its place is its value reference."""

    name: str
    role: Role
    unit: str
    description: str
    source: str | Callable[[Circuit], float] | None = None
    """The start value's path in a `Circuit`, or its key among the true module values."""
    least: float = 0.0
    most: float = _HUGE
    per: Per = Per.CONVERTER
    member: str = ""
    """The scalar's place in the C struct `State`."""
    start: float = 0.0


def _neutral_floats(circuit: Circuit) -> float:
    return circuit.load.neutral == "floating"


_V, _R = Variable, Role
# fmt: off
_TABLE = (
    _V("v_arm", _R.OUTPUT, "V", "Measured voltage across the arm's modules", per=Per.ARM),
    _V("i_arm", _R.OUTPUT, "A", "Measured arm current; positive charges an inserted module",
       per=Per.ARM),
    _V("gate", _R.HELD, "1", "Commanded state: 1 inserted, 0 bypassed", per=Per.MODULE),
    _V("duty", _R.HELD, "1", "Commanded inserted share of the last sample period", per=Per.MODULE),
    _V("v_cap", _R.OUTPUT, "V", "True capacitor voltage", per=Per.MODULE),
    _V("i_clamp", _R.HELD, "A", "True clamp current into this module from the one below, "
       "averaged over the last sample period", per=Per.CLAMP),
    _V("v_out", _R.OUTPUT, "V", "True voltage across the load", per=Per.PHASE),
    _V("i_out", _R.OUTPUT, "A", "True load current", per=Per.PHASE),

    _V("index", _R.INPUT, "1", "Modulation index", "modulation.index", most=2),
    _V("level_adjustment", _R.INPUT, "1", "Shift from an arm's first carrier to its last",
       "modulation.level_adjustment", -1, 1),
    _V("dc_link_v", _R.INPUT, "V", "DC link voltage", "converter.dc_link_v"),
    _V("load_resistance_ohm", _R.INPUT, "Ohm", "Load resistance", "load.resistance_ohm"),
    _V("load_inductance_h", _R.INPUT, "H", "Load inductance", "load.inductance_h"),
    _V("offset", _R.INPUT, "1", "Added to the module's reference", None, -1, 1, Per.MODULE),
    _V("signed_offset", _R.INPUT, "1", "Added to the module's reference with the sign of the "
       "measured arm current", None, -1, 1, Per.MODULE),

    _V("capacitance_f", _R.TUNABLE, "F", "True capacitance", "capacitance_f", _TINY,
       per=Per.MODULE),
    _V("esr_ohm", _R.TUNABLE, "Ohm", "True series resistance", "esr_ohm", per=Per.MODULE),
    _V("leakage_ohm", _R.TUNABLE, "Ohm", "True parallel resistance", "leakage_ohm", _TINY,
       per=Per.MODULE),
    _V("voltage_offset_v", _R.TUNABLE, "V", "Offset of the arm voltage sensors",
       "truth.voltage_offset_v", -_HUGE),
    _V("current_offset_a", _R.TUNABLE, "A", "Offset of the arm current sensors",
       "truth.current_offset_a", -_HUGE),

    _V("initial_voltage_v", _R.FIXED, "V", "Capacitor voltage at the start", "initial_voltage_v",
       per=Per.MODULE),
    _V("sample_hz", _R.FIXED, "Hz", "Rate at which inputs are taken and noise is drawn",
       "sample_hz", 10, 1e7),
    _V("switch_resistance_ohm", _R.FIXED, "Ohm", "Resistance of a conducting switch",
       "converter.switch_resistance_ohm"),
    _V("junction_drop_v", _R.FIXED, "V", "Constant drop of a conducting switch",
       "converter.junction_drop_v"),
    _V("dead_time_s", _R.FIXED, "s", "Time for which both of a module's switches are off",
       "converter.dead_time_s"),
    _V("arm_inductance_h", _R.FIXED, "H", "Arm inductance", "converter.arm_inductance_h", _TINY),
    _V("arm_resistance_ohm", _R.FIXED, "Ohm", "Arm resistance", "converter.arm_resistance_ohm"),
    _V("clamp_inductance_h", _R.FIXED, "H", "Clamp inductance", "converter.clamp_inductance_h",
       _TINY),
    _V("clamp_resistance_ohm", _R.FIXED, "Ohm", "Clamp resistance",
       "converter.clamp_resistance_ohm"),
    _V("clamp_drop_v", _R.FIXED, "V", "Forward drop of a clamp diode", "converter.clamp_drop_v"),
    _V("carrier_hz", _R.FIXED, "Hz", "Carrier frequency", "modulation.carrier_hz", 1, 1e6),
    _V("output_hz", _R.FIXED, "Hz", "Output frequency", "modulation.output_hz", 0.1, 1e4),
    _V("phase_deg", _R.FIXED, "deg", "Angle of the reference at the start", "modulation.phase_deg",
       -_HUGE),
    _V("level_follows_current", _R.FIXED, "1", "1: the level adjustment takes the sign of the "
       "measured arm current", "modulation.level_follows_current", most=1),
    _V("neutral_floats", _R.FIXED, "1", "1: the star point of a three-phase load floats",
       _neutral_floats, most=1),
    _V("voltage_noise_v", _R.FIXED, "V", "Standard deviation of the voltage sensors' noise",
       "sensors.voltage_noise_v"),
    _V("current_noise_a", _R.FIXED, "A", "Standard deviation of the current sensors' noise",
       "sensors.current_noise_a"),
    _V("seed", _R.FIXED, "1", "Seed of the sensors' noise", "truth.seed", most=2**31),
)
# fmt: on


def variables(circuit: Circuit) -> list[Variable]:
    """Every scalar of the FMU, with `circuit`'s start values."""
    return [scalar for row in _TABLE for scalar in _expand(row, circuit)]


def start_values(circuit: Circuit) -> dict[str, float]:
    """What turns any of our FMUs of the same size into `circuit`."""
    return {each.name: each.start for each in variables(circuit) if not each.role.is_output}


def _expand(row: Variable, circuit: Circuit) -> Iterator[Variable]:
    member = f"{'outputs' if row.role.is_output else 'settings'}.{row.name}"
    converter = circuit.converter
    if row.per is Per.CONVERTER:
        assert row.source is not None
        read = attrgetter(row.source) if isinstance(row.source, str) else row.source
        yield replace(row, member=member, start=float(read(circuit)))
    elif row.per in (Per.PHASE, Per.ARM):
        suffixes = converter.phase_suffixes
        if row.per is Per.ARM:
            suffixes = tuple(f"_{arm}" for arm in converter.arms)
        for place, suffix in enumerate(suffixes):
            yield replace(row, name=row.name + suffix, member=f"{member}[{place}]")
    else:
        for place, arm in enumerate(converter.arms):
            starts = [0.0] * (converter.modules - (row.per is Per.CLAMP))
            if isinstance(row.source, str):
                starts = circuit.module_values(arm, row.source)
            for j, start in enumerate(starts):
                name = f"{row.name}_{arm}_{j + 1}"
                yield replace(row, name=name, member=f"{member}[{place}][{j}]", start=start)
