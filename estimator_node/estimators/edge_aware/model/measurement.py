"""What the voltage sensor should read, given its step response g and the recent toggles:

    v = Σ (w_j·W_j + d_j)          w_j = S_j + Σ ±(g(age of each of j's toggles) − 1)
    d_j = R_switch·i + V_junction·sign(i) + V_diode_excess·(w_j − 1/2)

W is a capacitor's terminal voltage one mean delay ago, and d the drop across a switch.
A full bridge's S may be −1. It has two switches in the path, and its w_j has no 1/2 taken off.
"""

import math
from collections.abc import Sequence

import numpy as np

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.inputs.current import sign_variance
from estimator_node.estimators.edge_aware.inputs.scale import bow
from estimator_node.estimators.edge_aware.kalman.jacobians import Observation
from estimator_node.estimators.edge_aware.model.sensor_errors import inductor_voltage, tail_at
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.estimators.edge_aware.setup.states import (
    ANGLE_ERROR,
    ESR_ERROR,
    INDEX_ERROR,
    JUNCTION,
    LEVEL_ERROR,
    RESISTANCE,
    VOLTAGE_LAG,
    VOLTAGE_OFFSET,
)
from estimator_node.kernels import Count, Record, Records, kernel, record_type

_BIN_ENDS = const.BIN_RATIO ** np.arange(const.AGE_BINS - 1)

RECENT = record_type(Count("time"), "module", "change", "sooner", "later")
"""A toggle that the sensor may still be following. `time` counts samples from the run's start."""

MEASUREMENT = record_type(
    Count("now"),  # the intervals so far
    Count("recorded"),  # the toggles so far; the ring of recent ones holds the last of them
    "first",  # of the modules that the sensor spans
    "end",
    "share",  # of the arm's modules
    "first_sensor",  # of the sensors whose readings add up to it
    "end_sensor",
    "noise_share",  # of the arm's: the sensors are taken to be alike
    "innovation_v",  # a group's own, on a long arm
    "variance",  # of that
    "seen_a",  # the arm current at the instant that the sensor shows
    "inserted",  # Σ w
    "mean_v",  # of its modules
    "unsure_signs",  # junctions whose sign a clamp's current may have changed
    "per_lag_v",  # ∂v/∂VOLTAGE_LAG
    "near_an_edge",  # whether a toggle is due or came within `const.NEAR_BINS`
    "per_index_v",
    "per_angle_v",
    "per_level_v",
    "blur_variance",  # what the toggles' uncertain times add, in modules squared
    "unsigned",  # whether the arm's current could have either sign
    "junction_variance",  # what the signs in doubt add to the noise
    "edge_variance",  # what the toggles add to the noise
    toggles_by_age=2 * const.AGE_BINS,
)
"""The first is the whole arm's, and counts the intervals. Any others are the groups'."""


def new_measurements(bounds: Sequence[int]) -> Records:
    """Group g spans the modules from `bounds[g]` up to `bounds[g + 1]`."""
    groups = len(bounds) - 1
    spans = [(0, groups)] + [(g, g + 1) for g in range(groups) if groups > 1]
    measurements = np.zeros(len(spans), MEASUREMENT)
    measurements["first_sensor"], measurements["end_sensor"] = np.transpose(spans)
    measurements["first"], measurements["end"] = np.take(bounds, np.transpose(spans))
    measurements["share"] = (measurements["end"] - measurements["first"]) / bounds[-1]
    measurements["noise_share"] = np.diff(spans)[:, 0] / groups
    return measurements


@kernel
def remember(
    tuning: Record, measurement: Record, modules: Records, toggles: Records, recent: Records
) -> None:
    """Keep an interval's toggles."""
    for j in range(len(modules)):
        modules[j].tail *= tuning.tail_keep
    place = int(measurement.recorded) % len(recent)
    for each in range(len(toggles)):
        toggle, kept = toggles[each], recent[place]
        module = modules[int(toggle.module)]
        kept.time, kept.module = measurement.now + toggle.at, toggle.module
        kept.change, kept.sooner, kept.later = toggle.change, toggle.sooner, toggle.later
        module.tail += kept.change * tail_at(tuning, 1 - toggle.at)
        place = place + 1 if place + 1 < len(recent) else 0
    measurement.recorded += len(toggles)
    measurement.now += 1


@kernel
def _step_at(tuning: Record, response: Floats, age: float) -> float:
    """g, with `age` in samples since the step reached the sensor."""
    if age < 0:
        return 0.0
    if age >= tuning.settling:
        return 1.0
    place = age / tuning.settling * (len(response) - 1)
    below = int(place)
    return float(response[below] + (place - below) * (response[below + 1] - response[below]))


@kernel
def _age_bin(tuning: Record, age: float) -> int:
    firsts, place = abs(age) * tuning.per_first_bin, 0
    for each in range(const.AGE_BINS - 1):
        place += firsts > _BIN_ENDS[each]
    return place + const.AGE_BINS * (age < 0)


@kernel
def weigh_modules(
    tuning: Record,
    measurements: Records,
    modules: Records,
    x: Floats,
    recent: Records,
    response: Floats,
) -> None:
    """Set each module's `weight` and `unseen`, and note how doubtful the toggles make them."""
    lag, arm = x[3 * len(modules) + VOLTAGE_LAG], measurements[0]
    arm.near_an_edge = 0
    for j in range(len(modules)):
        modules[j].on_an_edge = modules[j].due < math.inf
        if modules[j].on_an_edge and tuning.voltage_delay < tuning.dead_share:
            arm.near_an_edge = 1
        modules[j].weight = modules[j].inserted + modules[j].tail
        modules[j].unseen = modules[j].inserted * tuning.voltage_mean_lag
    for sensor in range(len(measurements)):
        group = measurements[sensor]
        for place in range(2 * const.AGE_BINS):
            group.toggles_by_age[place] = 0.0
        group.per_lag_v = group.blur_variance = 0.0
        group.per_index_v = group.per_angle_v = group.per_level_v = 0.0
    newest = int(arm.recorded) % len(recent) - 1
    for back in range(int(min(arm.recorded, len(recent)))):
        toggle = recent[newest - back]
        age, j = arm.now - toggle.time, int(toggle.module)
        if age > tuning.toggle_memory:
            # Within an interval, a long arm's toggles are not in order of time.
            if tuning.block and math.floor(age) <= tuning.toggle_memory:
                continue
            break
        module = modules[j]
        group = measurements[int(module.sensor)]
        module.unseen -= toggle.change * max(tuning.voltage_mean_lag - age, 0.0)
        age -= tuning.voltage_delay
        place = _age_bin(tuning, age)
        group.toggles_by_age[place] += 1
        if place % const.AGE_BINS < const.NEAR_BINS:
            arm.near_an_edge = module.on_an_edge = 1
        age -= lag
        sooner, later = toggle.sooner, toggle.later
        if age - later > tuning.settling:
            continue
        step = toggle.change * (1 + tail_at(tuning, arm.now - toggle.time))
        module.weight += step * (_step_at(tuning, response, age) - 1)
        most = _step_at(tuning, response, age + sooner)
        least = _step_at(tuning, response, age - later + 1e-9)
        group.blur_variance += ((most - least) / (2 * const.EDGE_REACH_DEVIATIONS)) ** 2
        module.on_an_edge = module.on_an_edge > 0 or most - least > 0.5
        if age > later and sooner + later > 0:  # past any jump at age 0
            slope = (most - least) / (sooner + later)
            group.per_lag_v -= toggle.change * x[j] * slope
            # More duty moves both of a pulse's edges outward.
            per_duty = slope * tuning.samples_per_duty
            module.weight += per_duty * module.duty_error
            group.per_index_v += per_duty * x[j] * module.duty_per_index
            group.per_angle_v += per_duty * x[j] * module.duty_per_angle
            group.per_level_v += per_duty * x[j] * module.duty_per_level
    for sensor in range(1, len(measurements)):
        _add_group(arm, measurements[sensor])


@kernel
def _add_group(arm: Record, group: Record) -> None:
    for place in range(2 * const.AGE_BINS):
        arm.toggles_by_age[place] += group.toggles_by_age[place]
    arm.blur_variance += group.blur_variance
    arm.per_lag_v += group.per_lag_v
    arm.per_index_v += group.per_index_v
    arm.per_angle_v += group.per_angle_v
    arm.per_level_v += group.per_level_v


@kernel
def expected_voltage(
    tuning: Record,
    measurement: Record,
    current: Record,
    modules: Records,
    x: Floats,
    H: Observation,
) -> float:
    """What one sensor, or all together, should read. It fills in H."""
    H.by_voltage[:] = H.by_arm[:] = 0.0
    arm, lag, first = 3 * len(modules), tuning.voltage_mean_lag, int(measurement.first)
    arm_a = current.end_a - lag * current.slope_a
    unseen_coulomb = (arm_a + current.end_a) / 2 * tuning.period_s
    # Within its noise of zero, the current could have either sign.
    per_ampere, signs, inserted = 1 / (2 * math.sqrt(sign_variance(current))), 0.0, 0.0
    total_v = measurement.share * x[arm + RESISTANCE] * arm_a
    for sensor in range(int(measurement.first_sensor), int(measurement.end_sensor)):
        total_v += x[arm + VOLTAGE_OFFSET + sensor]
        H.by_arm[VOLTAGE_OFFSET + sensor] = 1.0
    # Above the first module this takes the last one, which has no clamp.
    above, unsure, sum_v, in_path = modules[first - 1], 0.0, 0.0, 0.0
    for j in range(first, int(measurement.end)):
        module, through_a = modules[j], arm_a + above.clamp_a
        since = module.unseen * unseen_coulomb + lag * (module.clamp_coulomb - above.clamp_coulomb)
        direction = math.copysign(1.0, module.weight) if tuning.full_bridges else 1.0
        own_a, in_path = direction * arm_a + module.clamp_a, in_path + direction * module.weight
        terminal_v = x[j] - since * module.per_farad + tuning.esr_ohm * own_a
        total_v += module.weight * terminal_v + tuning.switch_ohm * through_a
        inserted, sum_v = inserted + module.weight, sum_v + x[j]
        signs += min(max(through_a * per_ampere, -1.0), 1.0)
        if arm_a < 0 and abs(through_a) < above.clamp_error_a:
            unsure += 1 - abs(through_a) / above.clamp_error_a
        H.by_voltage[j], above = module.weight, module
    measurement.unsure_signs, measurement.mean_v = unsure, sum_v / (measurement.end - first)
    measurement.seen_a, measurement.inserted = arm_a, inserted
    H.by_arm[JUNCTION], H.by_arm[RESISTANCE] = signs, measurement.share * arm_a
    H.by_arm[ESR_ERROR], H.by_arm[VOLTAGE_LAG] = in_path * arm_a, measurement.per_lag_v
    H.by_arm[INDEX_ERROR], H.by_arm[ANGLE_ERROR] = measurement.per_index_v, measurement.per_angle_v
    H.by_arm[LEVEL_ERROR] = measurement.per_level_v
    total_v += signs * x[arm + JUNCTION] + in_path * arm_a * x[arm + ESR_ERROR]
    middle = 0.0 if tuning.full_bridges else (measurement.end - first) / 2
    total_v += tuning.diode_excess_v * (inserted - middle)
    if tuning.across_arm:
        total_v += inductor_voltage(tuning, current, modules, x, H)
    sensors = measurement.end_sensor - measurement.first_sensor
    return float(total_v + bow(tuning.voltage_bow, tuning.voltage_curve / sensors, total_v))
