"""Every constant of the filter, scaled from the nameplate so that one set serves all converters."""

import math

import numpy as np

from estimator_node.estimators.base import ArmSetup, Floats
from estimator_node.estimators.edge_aware import layout
from estimator_node.estimators.records import Records, one_record
from plant_models.parameters import Sensors

_MOST_CLAMP_STEPS = 16
_CLAMP_STEP_RAD = 1.0
K = dict(
    cw=1.0,
    own=0.1,
    dn=1e-5,
    cn=0.1,
    ct=1.0,
    cd=1e-2,
    lp=0.25,
    lw=0.01,
    ew=0.001,
    vw=1e-4,
    floor=1e-4,
    common=0.7,
    fl=0.003,
    sl=0.001,
    ld=5.5,
    rv=0.003,
    re=0.1,
    rl=1.0,
    step=1.0,
    vp=0.1,
    cdp=0.3,
    iop=0.1,
    iow=0.002,
    st=0.04,
    em=0.25,
)


def derive_tuning(setup: ArmSetup) -> Records:
    """The numbers that the kernels read. Variances that recur are per sample."""
    converter, modulation, sensors = setup.converter, setup.modulation, setup.sensors or Sensors()
    period_s, rated_v = 1 / setup.sample_hz, converter.rated_module_v
    turns, cycles = modulation.carrier_hz * period_s, modulation.output_hz * period_s
    step_rad = 2 * math.pi * cycles
    drain_a = rated_v * converter.capacitance_f  # empties a module in one second
    loop_ohm = (
        2 * converter.esr_ohm + converter.clamp_resistance_ohm + converter.switch_resistance_ohm
    )
    # A chain of clamps rings at up to 2/√(L·C). One too fast to follow is slowed down, which
    # leaves the charge that it moves the same.
    shortest_s = period_s / _MOST_CLAMP_STEPS
    clamp_h = max(
        converter.clamp_inductance_h,
        (2 * shortest_s / _CLAMP_STEP_RAD) ** 2 / converter.capacitance_f,
        loop_ohm * shortest_s,
    )
    step_s = K["step"] * _CLAMP_STEP_RAD * math.sqrt(clamp_h * converter.capacitance_f) / 2
    return one_record(
        period_s=period_s,
        rated_v=rated_v,
        capacitance_f=converter.capacitance_f,
        per_farad=1 / converter.capacitance_f,
        esr_ohm=converter.esr_ohm,
        switch_ohm=converter.switch_resistance_ohm,
        clamp_h=clamp_h,
        clamp_loop_ohm=loop_ohm,
        longest_step=min(step_s, clamp_h / loop_ohm if loop_ohm else math.inf) / period_s,
        ripple_a_per_v=period_s / converter.arm_inductance_h,
        dead_share=converter.dead_time_s / period_s,
        level_follows_current=modulation.level_follows_current,
        turns_per_sample=turns,
        cycles_per_sample=min(cycles, 0.5),
        step_rad=step_rad,
        step_cos=math.cos(step_rad),
        step_sin=math.sin(step_rad),
        rate_variance=(3e-4 * turns) ** 2,
        spin_variance=(2e-3 * step_rad) ** 2,
        level_variance=0.002**2,
        rate_wander=(2e-6 * turns) ** 2 * period_s,
        spin_wander=(1e-4 * step_rad) ** 2 * period_s,
        swing_wander=5e-4**2 * period_s,
        misfit_rate=min(cycles, 0.5),
        unfit_misfit=0.015,
        error_memory=max(K["em"] / cycles, 5),
        blind_duty_error=min(turns, 1.0) ** 2 / 4,
        duty_noise=K["dn"],
        current_weight=K["cw"],
        own_share=K["own"],
        clamp_noise=K["cn"],
        clamp_trust=K["ct"],
        clamp_doubt=1 / (K["cd"] * rated_v) ** 2,
        most_variance=(0.5 * rated_v) ** 2,
        most_a=drain_a / period_s,
        most_rise_a=2 * converter.dc_link_v * period_s / converter.arm_inductance_h
        + 10 * sensors.current_noise_a,
        most_v=3 * converter.dc_link_v,
        least_current_variance=max(sensors.current_noise_a, 1e-3 * drain_a) ** 2,
        least_voltage_variance=sensors.voltage_noise_v**2 + (K["floor"] * converter.dc_link_v) ** 2,
        least_gate_v=0.01 * rated_v,
        common=K["common"],
        fast_keep=math.exp(-cycles / 0.25),
        slow_keep=math.exp(-period_s / K["st"]),
        fast_lean_v=K["fl"] * rated_v,
        slow_lean_v=K["sl"] * rated_v,
        lean_deviations=K["ld"],
        reopened_variance=(K["rv"] * rated_v) ** 2,
        reopened_elastance=K["re"] ** 2,
        reopened_leakage=(K["rl"] * drain_a) ** 2,
    )


def prior(setup: ArmSetup) -> tuple[Floats, Floats, Floats]:
    """The first state, its covariance, and the variance that each state gains in a sample."""
    converter = setup.converter
    count, rated_v = converter.modules, converter.rated_module_v
    drain_a = rated_v * converter.capacitance_f
    junction_v = 0.3 * converter.junction_drop_v + 5e-4 * rated_v
    arm_ohm = count * (
        0.3 * (converter.esr_ohm + converter.switch_resistance_ohm) + 1e-5 / converter.capacitance_f
    )
    clamp_v = K["cdp"] * (converter.clamp_drop_v + converter.junction_drop_v) + 2e-4 * rated_v
    # Each row: the first value, its deviation, and how far it wanders in one second.
    per_module = {
        layout.VOLTAGE: (rated_v, K["vp"] * rated_v, K["vw"] * rated_v),
        layout.ELASTANCE: (1, 0.15, K["ew"]),
        layout.LEAKAGE: (0, K["lp"] * drain_a, K["lw"] * drain_a),
    }
    per_arm = {
        layout.JUNCTION: (converter.junction_drop_v, junction_v, 0.01 * junction_v),
        layout.RESISTANCE: (0, arm_ohm, 0.01 * arm_ohm),
        layout.VOLTAGE_OFFSET: (0, 2e-3 * converter.dc_link_v, 1e-5 * converter.dc_link_v),
        layout.CURRENT_OFFSET: (0, K["iop"] * drain_a, K["iow"] * drain_a),
        layout.RIPPLE: (0.7, 0.4, 0.01),
        layout.CLAMP_DROP: (converter.clamp_drop_v, clamp_v, 0.01 * clamp_v),
    }
    rows = [per_module[run] for run in range(3) for _ in range(count)]
    rows += [per_arm[place] for place in range(layout.ARM_STATES)]
    x, deviation, wander = np.array(rows, np.float64).T.copy()
    P = np.diag(deviation**2)
    P[:count, :count] += (0.1 * rated_v) ** 2  # the ripple, which all modules share
    return x, P, wander**2 / setup.sample_hz
