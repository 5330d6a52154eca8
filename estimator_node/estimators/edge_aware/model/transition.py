"""F and Q of the interval that the circuit has just been carried through."""

from estimator_node.estimators.edge_aware.kalman.guesses import lasting
from estimator_node.estimators.edge_aware.kalman.jacobians import Transition
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.estimators.edge_aware.setup.states import (
    ANGLE_ERROR,
    CURRENT_LAG,
    CURRENT_OFFSET,
    ELASTANCE,
    INDEX_ERROR,
    LEAKAGE,
    LEVEL_ERROR,
    RIPPLE,
    STIFFENING,
)
from estimator_node.kernels import Record, Records, kernel


@kernel
def linearise(
    tuning: Record, current: Record, modules: Records, shared_duty_variance: float, F: Transition
) -> None:
    """Add the interval to F and Q. Over a few intervals, their sum stands for the product."""
    noise = max(const.WHITE_CURRENT_SHARE * current.variance, tuning.least_current_variance)
    guessed = lasting(tuning, current.guess_variance, current.missing)
    current_variance = noise + guessed + current.missed_a**2
    current_variance += 4 * shared_duty_variance * current.end_a**2  # a module is in half the time
    F.shared_variance[0] += current_variance / tuning.every**2
    for j in range(len(modules)):
        module = modules[j]
        per_ampere = module.inserted_s * module.per_farad
        per_duty = current.end_a * tuning.period_s * module.per_farad
        F.by_own[ELASTANCE - 1, j] += module.coulomb * tuning.per_farad
        F.by_own[LEAKAGE - 1, j] -= module.leaking_s * module.per_farad
        F.by_arm[STIFFENING, j] += module.coulomb * module.per_farad * module.surplus
        F.by_arm[CURRENT_OFFSET, j] -= per_ampere * current.flows
        F.by_arm[CURRENT_LAG, j] += per_ampere * current.slope_a
        F.by_arm[RIPPLE, j] += module.ripple_coulomb * module.per_farad
        F.by_arm[INDEX_ERROR, j] += per_duty * module.duty_per_index
        F.by_arm[ANGLE_ERROR, j] += per_duty * module.duty_per_angle
        F.by_arm[LEVEL_ERROR, j] += per_duty * module.duty_per_level
        F.by_shared_noise[j] += per_ampere
        F.by_charge[j] = module.per_farad
        swing = (current.end_a**2 + current.guess_variance) * (
            tuning.period_s * module.per_farad
        ) ** 2
        F.own_variance[j] += current_variance * const.UNSHARED_CURRENT_SHARE * per_ampere**2
        F.own_variance[j] += (current.missed_a * tuning.period_s * module.per_farad) ** 2
        F.own_variance[j] += (module.duty_variance + const.LEAST_DUTY_VARIANCE) * swing
    # A conducting clamp evens out its two modules, and so their errors.
    for j in range(int(tuning.clamps)):
        top, bottom = modules[j], modules[j + 1]
        to_top = top.clamp_coulomb_per_v * top.per_farad
        from_bottom = top.clamp_coulomb_per_v * bottom.per_farad
        left = 1 - to_top - from_bottom
        F.to_top[j] = F.to_top[j] * left + to_top
        F.from_bottom[j] = F.from_bottom[j] * left + from_bottom
        F.exchange_variance[j] = F.exchange_variance[j] * left**2 + top.clamp_variance
