"""The filter's constants, scaled from the nameplate so that one set serves all converters."""

import math

import numpy as np

from estimator_node.estimators.base import ArmSetup, Floats
from estimator_node.estimators.edge_aware import layout
from estimator_node.estimators.records import Records, one_record
from plant_models.parameters import Converter, Sensors

_MOST_CLAMP_STEPS = 16
_MODEL_ERROR_SHARE = 1e-5
"""Of the DC link: the least noise that the arm voltage is taken to have."""
_FIRST_NOISE_SHARE = 0.003
"""Of the DC link, where `[sensors]` states no noise."""


def derive_tuning(setup: ArmSetup) -> Records:
    """The numbers that the kernels read. Durations are counted in samples."""
    values = _circuit(setup) | _modulator(setup) | _sensors(setup) | _changes(setup)
    return one_record(**values)


def prior(setup: ArmSetup) -> Floats:
    """Three rows: each state's first value, its variance, and the variance gained in a sample."""
    converter = setup.converter
    count, rated_v, drain_a = converter.modules, converter.rated_module_v, _drain_a(converter)
    junction_v = 0.3 * converter.junction_drop_v + 5e-4 * rated_v
    module_ohm = converter.esr_ohm + converter.switch_resistance_ohm
    arm_ohm = count * (0.3 * module_ohm + 1e-5 / converter.capacitance_f)
    clamp_v = 0.1 * (converter.clamp_drop_v + converter.junction_drop_v) + 2e-4 * rated_v
    # The first value, its deviation, and how far it wanders in one second.
    per_module = {
        layout.VOLTAGE: (rated_v, 0.02 * rated_v, 5e-5 * rated_v),
        layout.ELASTANCE: (1, 0.1, 0.001),
        layout.LEAKAGE: (0.03 * drain_a, 0.1 * drain_a, 0.005 * drain_a),
    }
    per_arm = {
        layout.JUNCTION: (converter.junction_drop_v, junction_v, 0.01 * junction_v),
        layout.RESISTANCE: (0, arm_ohm, 0.01 * arm_ohm),
        layout.VOLTAGE_OFFSET: (0, 2e-3 * converter.dc_link_v, 1e-5 * converter.dc_link_v),
        layout.CURRENT_OFFSET: (0, 0.1 * drain_a, 0.002 * drain_a),
        layout.RIPPLE: (0.7, 0.4, 0.01),
        layout.CLAMP_DROP: (converter.clamp_drop_v, clamp_v, 0.01 * clamp_v),
        layout.INDEX_ERROR: (0, 0.005, 2e-4),
        layout.LEVEL_ERROR: (0, 0.002, 1e-4),
    }
    rows = [per_module[run] for run in sorted(per_module) for _ in range(count)]
    rows += [per_arm[place] for place in sorted(per_arm)]
    value, deviation, wander = np.array(rows, np.float64).T
    return np.array([value, deviation**2, wander**2 / setup.sample_hz])


def _drain_a(converter: Converter) -> float:
    """The current that empties a module in one second: the scale of leakages and offsets."""
    return converter.rated_module_v * converter.capacitance_f


def _circuit(setup: ArmSetup) -> dict[str, float]:
    converter, period_s = setup.converter, 1 / setup.sample_hz
    farad = converter.capacitance_f
    loop_ohm = (
        2 * converter.esr_ohm + converter.clamp_resistance_ohm + converter.switch_resistance_ohm
    )
    # A chain of clamps rings at up to 2/√(L·C), and a step may span one radian of that. A clamp
    # too fast to follow is slowed down, which hardly changes the charge that it moves.
    shortest_s = period_s / _MOST_CLAMP_STEPS
    henry = max(converter.clamp_inductance_h, 4 * shortest_s**2 / farad, loop_ohm * shortest_s)
    step_s = min(math.sqrt(henry * farad) / 2, henry / loop_ohm if loop_ohm else math.inf)
    return {
        "period_s": period_s,
        "rated_v": converter.rated_module_v,
        "capacitance_f": farad,
        "per_farad": 1 / farad,
        "esr_ohm": converter.esr_ohm,
        "switch_ohm": converter.switch_resistance_ohm,
        "clamp_h": henry,
        "clamp_loop_ohm": loop_ohm,
        "clamp_surge_ohm": math.sqrt(2 * henry / farad),
        "longest_step": step_s / period_s,
        "ripple_a_per_v": period_s / converter.arm_inductance_h,
        "dead_share": converter.dead_time_s / period_s,
    }


def _modulator(setup: ArmSetup) -> dict[str, float]:
    modulation, period_s = setup.modulation, 1 / setup.sample_hz
    turns, cycles = modulation.carrier_hz * period_s, modulation.output_hz * period_s
    step_rad = 2 * math.pi * cycles
    return {
        "level_follows_current": modulation.level_follows_current,
        "turns_per_sample": turns,
        "cycles_per_sample": min(cycles, 0.5),
        "quarter_cycle": max(0.25 / cycles, 5),
        "step_rad": step_rad,
        "step_cos": math.cos(step_rad),
        "step_sin": math.sin(step_rad),
        "rate_variance": (3e-4 * turns) ** 2,  # a crystal
        "spin_variance": (2e-3 * step_rad) ** 2,  # a grid
        "level_variance": 0.002**2,
        "rate_wander": (2e-6 * turns) ** 2 * period_s,
        "spin_wander": (1e-4 * step_rad) ** 2 * period_s,
        "swing_wander": 5e-4**2 * period_s,
    }


def _sensors(setup: ArmSetup) -> dict[str, float]:
    converter, sensors = setup.converter, setup.sensors or Sensors()
    link_v, drain_a = converter.dc_link_v, _drain_a(converter)
    least_variance = sensors.voltage_noise_v**2 + (_MODEL_ERROR_SHARE * link_v) ** 2
    unstated_v = 0.0 if sensors.voltage_noise_v else _FIRST_NOISE_SHARE * link_v
    return {
        "least_voltage_variance": least_variance,
        "first_voltage_variance": least_variance + unstated_v**2,
        "least_current_variance": max(sensors.current_noise_a, 1e-3 * drain_a) ** 2,
        "least_gate_v": 0.01 * converter.rated_module_v,
        "most_v": 3 * link_v,
        "most_a": drain_a * setup.sample_hz,  # it would empty a module in one sample
        "most_rise_a": 2 * link_v / (converter.arm_inductance_h * setup.sample_hz),
    }


def _changes(setup: ArmSetup) -> dict[str, float]:
    converter = setup.converter
    rated_v, cycle = converter.rated_module_v, setup.sample_hz / setup.modulation.output_hz
    return {
        "lean_keep": math.exp(-0.5 / cycle),
        "reopened_voltage": (0.003 * rated_v) ** 2,
        "reopened_elastance": 0.1**2,
        "reopened_leakage": _drain_a(converter) ** 2,
        "open_for": 3 * cycle,
        "closing_every": 6 * cycle / (2 * converter.modules),
        "quiet_for": 15 * cycle,
    }
