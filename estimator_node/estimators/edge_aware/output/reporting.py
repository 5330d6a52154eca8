"""From the filter's state to one row of estimates, each with its standard deviation."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import Floats
from estimator_node.estimators.diagnosis import Doubt
from estimator_node.estimators.edge_aware.adaptation.changes import FORMER_VARIANCE
from estimator_node.estimators.edge_aware.adaptation.dormant import hidden_variance
from estimator_node.estimators.edge_aware.diagnosis import trust
from estimator_node.estimators.edge_aware.inputs.current import ripple_squares
from estimator_node.estimators.edge_aware.kalman import covariance, steps
from estimator_node.estimators.edge_aware.memory import FilterState
from estimator_node.estimators.edge_aware.modulator.carrier import is_locked
from estimator_node.estimators.edge_aware.modulator.reference import margin_after
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.estimators.edge_aware.setup.states import ELASTANCE, LEAKAGE
from estimator_node.kernels import Record, kernel


class FilterOutputs(NamedTuple):
    """The fields of `DiagnosedEstimates`."""

    voltage_v: Floats
    std_v: Floats
    capacitance_f: Floats
    capacitance_std_f: Floats
    leakage_a: Floats
    leakage_std_a: Floats
    switch_fault: NDArray[np.int8]
    doubt: NDArray[np.int8]
    innovation_v: Floats


def new_results(rows: int, modules: int) -> FilterOutputs:
    # In one piece, the next message gets the same memory back. Fresh pages are slow.
    each = iter(np.empty((6, rows, modules)))
    return FilterOutputs(
        voltage_v=next(each),
        std_v=next(each),
        capacitance_f=next(each),
        capacitance_std_f=next(each),
        leakage_a=next(each),
        leakage_std_a=next(each),
        switch_fault=np.zeros((rows, modules), np.int8),
        doubt=np.empty(rows, np.int8),
        innovation_v=np.full(rows, np.nan),
    )


@kernel
def read_covariance(tuning: Record, state: FilterState) -> None:
    """Keep what is needed of P, which on a long arm then stands still for a block."""
    x, P, modules, count = state.x, state.P, state.modules, len(state.modules)
    learnt_for = state.changes[0].accepted - state.changes[0].learning_since
    block_factor = 1 + const.BLOCK_VARIANCE_SHARE * tuning.block
    model_share = const.CAPACITANCE_MODEL_FACTOR * learnt_for / (learnt_for + tuning.settled_after)
    # An error that was absorbed may be in a capacitance, read from the ripple, or in a leakage.
    absorbed = trust.absorbed_variance(tuning, state.trust[0])
    least = (const.LEAST_BIAS_SHARE / 10 * tuning.rated_v) ** 2  # no model is known to be better
    least += tuning.other_arm_variance
    absorbed_share = min((absorbed + least) / ripple_squares(tuning, state.current[0]), 0.25)
    absorbed_drain = absorbed * (tuning.capacitance_f * tuning.memory_rate / tuning.period_s) ** 2
    if state.trust[0].shows[Doubt.MODULATOR.value]:  # a duty that is always off looks like a leak
        absorbed_drain += state.modulator[0].misfit ** 2 * state.current[0].squares
    mean_v = 0.0
    for j in range(count):
        mean_v += x[j]
    mean_v /= count
    trust.note_mean(state.trust[0], mean_v)
    vague_variance = (const.MODEL_ERROR_SHARE * tuning.rated_v) ** 2
    for j in range(count):
        module, elastance, leakage = modules[j], ELASTANCE * count + j, LEAKAGE * count + j
        variance = covariance.variance(P, j)
        module.variance = block_factor * variance + hidden_variance(state.dormant[0], count, P, j)
        # No state holds a module's own ESR, which is taken to stray as far as its capacitance.
        module.variance += (tuning.esr_ohm * (x[elastance] - 1)) ** 2 * state.current[0].squares
        # Where P stays wide, few readings set a module apart, and they may all be the same edge's.
        vague = variance / (variance + vague_variance) * (not module.fault)
        apart_v = min(abs(x[j] - mean_v), tuning.most_apart_v)
        module.variance += (const.UNCHECKED_SHARE * vague * apart_v) ** 2
        if j < tuning.clamps:
            variance += covariance.variance(P, j + 1) - 2 * covariance.between(P, j, j + 1)
            module.apart_std_v = math.sqrt(variance)
        inverse = 1 / x[elastance]
        own, former = covariance.variance(P, elastance), state.former[FORMER_VARIANCE, elastance]
        settled = min(own, former) if former else own
        own += model_share * settled * max(1 - settled / const.ELASTANCE_PRIOR_STD**2, 0.0)
        share_variance = inverse**2 * own + tuning.capacitance_gain_variance + absorbed_share
        module.capacitance_f = tuning.capacitance_f * inverse
        module.capacitance_std_f = module.capacitance_f * math.sqrt(share_variance)
        module.leakage_std_a = math.sqrt(covariance.variance(P, leakage) + absorbed_drain)


@kernel
def report(tuning: Record, state: FilterState, results: FilterOutputs, k: int) -> None:
    """Where the gates are recorded late, the voltages are carried on to the sample's instant."""
    x, modules, modulator = state.x, state.modules, state.modulator[0]
    count, per_rated_v = len(modules), 1 / tuning.rated_v
    foreseen = tuning.behind > 0 and tuning.phase_shifted > 0 and is_locked(modulator)
    step_coulomb = tuning.period_s * state.current[0].end_a
    shared_variance = (
        trust.unseen_variance(tuning, state.trust[0], state.voltage[0], x) + tuning.unseen_variance
    )
    shared_variance += state.steps[0].opened_variance
    for j in range(count):
        module, per_unit = modules[j], abs(x[j]) * per_rated_v
        share, share_variance = module.inserted, const.UNFORESEEN_DUTY_VARIANCE
        if foreseen:
            margin = margin_after(tuning, modulator, state.comparators[j], tuning.behind / 2)
            share = min(max(0.5 + margin / (2 * tuning.turns_per_sample * tuning.behind), 0.0), 1.0)
            share *= state.comparators[j].polarity
            share_variance = const.FORESEEN_DUTY_VARIANCE
        step_v = step_coulomb * module.per_farad
        variance = module.variance + steps.pending_variance(state.P, j) + shared_variance
        variance += (share_variance * tuning.behind**2 + tuning.step_std**2) * step_v**2
        results.voltage_v[k, j] = x[j] + share * tuning.behind * step_v
        results.std_v[k, j] = math.sqrt(variance + tuning.voltage_gain_variance * x[j] ** 2)
        results.capacitance_f[k, j] = module.capacitance_f
        results.capacitance_std_f[k, j] = module.capacitance_std_f
        results.leakage_a[k, j] = per_unit * x[LEAKAGE * count + j]
        results.leakage_std_a[k, j] = per_unit * module.leakage_std_a
        results.switch_fault[k, j] = module.named
