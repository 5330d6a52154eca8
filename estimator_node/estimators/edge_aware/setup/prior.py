"""What is known of each state before the first sample."""

import math

import numpy as np

from estimator_node.estimators.base import ArmSetup, Floats
from estimator_node.estimators.edge_aware.setup import const, states
from estimator_node.estimators.edge_aware.setup.tuning import (
    FilterVariant,
    rated_a,
    span_v,
    usual_leakage_a,
    voltage_sensor,
)
from estimator_node.estimators.sensor_response import settling_s
from plant_models.parameters import Sensors


def prior(setup: ArmSetup, variant: FilterVariant) -> Floats:
    """Three rows: each state's first value, its variance, and the variance gained in a sample."""
    converter = setup.converter
    count, rated_v = converter.modules, converter.rated_module_v
    leakage_a = usual_leakage_a(setup)
    offset_a = const.CURRENT_OFFSET_SHARE * rated_a(setup)
    junction_v = 0.3 * converter.path_drop_v + 5e-4 * rated_v
    module_ohm = converter.esr_ohm + converter.path_resistance_ohm
    arm_ohm = count * (0.3 * module_ohm + 1e-5 / converter.capacitance_f)
    clamp_v = 0.1 * (converter.clamp_drop_v + converter.junction_drop_v) + 2e-4 * rated_v
    voltage_lag = min(0.3e-6, 0.05 * settling_s(voltage_sensor(setup))) * setup.sample_hz + 1e-9
    esr_ohm = 0.5 * converter.esr_ohm + 3e-6 / converter.capacitance_f
    range_v = span_v(converter) / setup.voltage_groups
    sensors = setup.sensors or Sensors()
    # An offset that walks as fast as hum moves leaves only the switching steps to tell a voltage.
    hum_walk_v = sensors.hum_tolerance_v * math.sqrt(2 * math.tau * setup.modulation.output_hz)
    clamp_drop_v = converter.clamp_drop_v - converter.diode_excess_v / 2
    # The first value, its σ, and the σ of its random walk after one second.
    per_module = {
        states.VOLTAGE: (setup.start_v, 0.04 * rated_v, 5e-5 * rated_v),
        states.ELASTANCE: (1, const.ELASTANCE_PRIOR_STD, 0.001),
        states.LEAKAGE: (0.3 * leakage_a, leakage_a, 0.05 * leakage_a),
    }
    per_arm = {
        states.JUNCTION: (converter.path_drop_v, junction_v, 0.01 * junction_v),
        states.RESISTANCE: (0, arm_ohm, 0.01 * arm_ohm),
        states.VOLTAGE_OFFSET: (0, 2e-3 * range_v, 1e-5 * range_v + hum_walk_v),
        states.CURRENT_OFFSET: (0, offset_a, 0.01 * offset_a),
        states.RIPPLE: (0.7, 0.4, 0.01),
        states.CLAMP_DROP: (clamp_drop_v, clamp_v, 0.01 * clamp_v),
        states.ESR_ERROR: (0, variant.asleep_share * esr_ohm, 0),
        states.VOLTAGE_LAG: (0, voltage_lag, 0.1 * voltage_lag),
        states.CURRENT_LAG: (0, variant.asleep_share * 50e-6 * setup.sample_hz, 0),
        states.STIFFENING: (0, variant.asleep_share * 0.2, 0),
        states.INDEX_ERROR: (0, 0.005, 2e-4),
        states.ANGLE_ERROR: (0, 0.002, 1e-4),
        states.LEVEL_ERROR: (0, 0.002, 1e-4),
    }
    rows = [per_module[run] for run in sorted(per_module) for _ in range(count)]
    rows += [per_arm[place] for place in sorted(per_arm)]
    rows += [per_arm[states.VOLTAGE_OFFSET]] * (setup.voltage_groups - 1)
    if sensors.voltage_across == "arm":
        rows += [(0.5, 0.3, 0.01)]  # PROBE_STEP
    value, std, walk = np.array(rows, np.float64).T
    if learnt := setup.learnt:
        elastances = slice(states.ELASTANCE * count, (states.ELASTANCE + 1) * count)
        value[elastances] = converter.capacitance_f / np.array(learnt.capacitance_f)
        std[elastances] = value[elastances] * learnt.capacitance_std_f / learnt.capacitance_f
        leakages = slice(states.LEAKAGE * count, (states.LEAKAGE + 1) * count)
        value[leakages] = learnt.leakage_a
        std[leakages] = np.maximum(learnt.leakage_std_a, walk[leakages])
    return np.asarray([value, std**2, walk**2 / setup.sample_hz], np.float64)
