"""The signs that an arm is not what the model takes it for, and the cause that each points to.

No number here reaches an estimate. `trust.py` decides what follows from them.
"""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.diagnosis import Doubt
from estimator_node.estimators.edge_aware.inputs.current import ripple_squares
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.estimators.edge_aware.setup.states import (
    CLAMP_DROP,
    CURRENT_LAG,
    ELASTANCE,
    LEAKAGE,
)
from estimator_node.kernels import Record, Records, kernel

CAUSES = (
    Doubt.NAMEPLATE.value,
    Doubt.CLIPPING.value,
    Doubt.MODULATOR.value,
    Doubt.SWITCH.value,
    Doubt.SENSOR_TIMING.value,
    Doubt.IDLE.value,
    Doubt.CLAMPS.value,
    Doubt.SCATTER.value,
    Doubt.CURRENT_TIMING.value,
)
"""Each also brings the signs of those after it, so the first whose signs show is named."""


@kernel
def is_implausible(x: Floats, count: int) -> bool:
    """Whether most capacitances are far from the nameplate."""
    strange = 0
    for r in range(ELASTANCE * count, LEAKAGE * count):
        strange += not 1 / const.PLAUSIBLE_FACTOR < x[r] < const.PLAUSIBLE_FACTOR
    return 2 * strange > count


@kernel
def _defies_clamps(tuning: Record, modules: Records, x: Floats) -> bool:
    """A clamp that is not there shows as a huge drop, or as a module that charges itself."""
    count = len(modules)
    defies = x[3 * count + CLAMP_DROP] > tuning.most_clamp_drop_v
    for j in range(count if tuning.clamps else 0):
        most_a = x[LEAKAGE * count + j] + 3 * modules[j].leakage_std_a
        defies |= most_a < const.IMPOSSIBLE_LEAKAGE_PER_S * tuning.drain_a
    return bool(defies)


@kernel
def _scatters(tuning: Record, trust: Record, voltage: Record) -> bool:
    noise_v, link_v = math.sqrt(voltage.variance), tuning.modules * tuning.rated_v
    most_v = const.SCATTER_SHARE * link_v
    if tuning.stated_noise_v:
        allowed_v = max(
            const.SCATTER_FACTOR * tuning.stated_noise_v, const.LEAST_SCATTER_SHARE * link_v
        )
        most_v = min(most_v, allowed_v)
    most_v += tuning.across_arm * const.OTHER_ARM_SCATTER_SHARE * tuning.rated_v
    return bool(
        noise_v > most_v or trust.rejected > const.REJECTED_SHARE or trust.just_rejected > 0.5
    )


@kernel
def find_symptoms(
    tuning: Record,
    trust: Record,
    modulator: Record,
    voltage: Record,
    current: Record,
    watch: Record,
    modules: Records,
    x: Floats,
) -> None:
    """Set `trust.shows`, by `Doubt`."""
    count, shows = len(modules), trust.shows
    scatters, defies_clamps = _scatters(tuning, trust, voltage), _defies_clamps(tuning, modules, x)
    trust.implausible = is_implausible(x, count)
    senseless = trust.innovation_squares > (0.3 * count * tuning.rated_v) ** 2 and count > 3
    for j in range(count):  # a capacitor may lose any share of its capacitance, but gains none
        senseless |= x[ELASTANCE * count + j] < 1 / const.PLAUSIBLE_FACTOR
    shows[Doubt.NAMEPLATE.value] = trust.restarted_for > 0 or trust.implausible > 0 or senseless
    shows[Doubt.CLIPPING.value] = trust.clipped > const.CLIPPED_SHARE
    exact = trust.innovation_squares < (const.LEAST_BIAS_SHARE * tuning.rated_v) ** 2
    misfits = modulator.guessed > 0 and modulator.misfit > const.UNFIT_MISFIT
    shows[Doubt.MODULATOR.value] = misfits and not exact
    of_modules = trust.innovation_squares > (0.05 * tuning.rated_v) ** 2
    at_edges = of_modules and trust.edge_share > const.EDGE_NOISE_SHARE / (2 if scatters else 1)
    shows[Doubt.SENSOR_TIMING.value] = trust.stray > const.STRAY_SHARE or at_edges
    shows[Doubt.SWITCH.value] = watch.likely_for > 0
    shows[Doubt.IDLE.value] = defies_clamps and trust.unsure_sign > 0.5
    overloaded = trust.clamp_a**2 > const.IMPOSSIBLE_CLAMP_SHARE**2 * current.squares
    shows[Doubt.CLAMPS.value] = defies_clamps or (scatters and overloaded)
    shows[Doubt.SCATTER.value] = scatters
    lag_rad = abs(x[3 * count + CURRENT_LAG]) * tuning.step_rad
    matters = (
        lag_rad**2 * ripple_squares(tuning, current)
        > (const.LEAST_BIAS_SHARE * tuning.rated_v) ** 2
    )
    shows[Doubt.CURRENT_TIMING.value] = lag_rad > const.MOST_CURRENT_LAG_RAD and matters


@kernel
def likeliest_cause(trust: Record) -> int:
    for place in range(len(CAUSES)):
        if trust.shows[CAUSES[place]]:
            return CAUSES[place]
    return Doubt.NONE.value
