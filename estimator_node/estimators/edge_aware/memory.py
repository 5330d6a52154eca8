"""All that one arm's filter holds, grouped by the step that owns it."""

import math
from typing import NamedTuple

import numpy as np

from estimator_node.estimators.base import ArmSetup, Floats
from estimator_node.estimators.edge_aware.adaptation import changes
from estimator_node.estimators.edge_aware.adaptation.charging import CHARGING
from estimator_node.estimators.edge_aware.adaptation.dormant import DORMANT
from estimator_node.estimators.edge_aware.adaptation.voltage_steps import STEPS
from estimator_node.estimators.edge_aware.diagnosis import switch_faults
from estimator_node.estimators.edge_aware.diagnosis.trust import TRUST
from estimator_node.estimators.edge_aware.inputs.blocking import BLOCKING
from estimator_node.estimators.edge_aware.inputs.current import CURRENT
from estimator_node.estimators.edge_aware.inputs.screening import VOLTAGE
from estimator_node.estimators.edge_aware.kalman import covariance
from estimator_node.estimators.edge_aware.kalman.covariance import Covariance
from estimator_node.estimators.edge_aware.kalman.groups import new_layout
from estimator_node.estimators.edge_aware.kalman.jacobians import (
    Observation,
    Transition,
    new_transition,
)
from estimator_node.estimators.edge_aware.model.measurement import RECENT, new_measurements
from estimator_node.estimators.edge_aware.modulator import reference
from estimator_node.estimators.edge_aware.setup import const, states
from estimator_node.estimators.edge_aware.setup.prior import prior
from estimator_node.estimators.edge_aware.setup.tuning import (
    FilterVariant,
    derive_tuning,
    first_edge_variances,
    voltage_sensor,
)
from estimator_node.estimators.sensor_response import step_response
from estimator_node.kernels import Records
from plant_models.modulation import carrier_shifts, level_shares
from plant_models.parameters import group_bounds

WAITING_CURRENT, WAITING_REFERENCE, WAITING_VOLTAGE = range(3)
"""The rows of `FilterState.waiting`. The groups' voltages follow the arm's."""


class FilterConstants(NamedTuple):
    """What follows from the setup."""

    tuning: Records
    prior: Floats
    response: Floats


class FilterState(NamedTuple):
    """What changes from sample to sample. A checkpoint holds this."""

    x: Floats
    P: Covariance
    F: Transition
    modules: Records
    waiting: Floats
    """The latest readings, as rings, for signals that are ahead of the gates."""
    modulator: Records
    comparators: Records
    current: Records
    measurement: Records
    recent: Records
    voltage: Records
    blocking: Records
    steps: Records
    changes: Records
    biases: Floats
    former: Floats
    dormant: Records
    charging: Records
    switch_watch: Records
    switch_evidence: Floats
    trust: Records
    coincidence: Floats
    """The sum of S·Sᵀ over the samples, where S is the column of gates. On a short arm."""
    kept_gates: Floats
    """On a long arm, the gates of some samples instead, as bits."""


class FilterScratch(NamedTuple):
    """Room that one sample fills and the next one does not need.

    What starts as NaN is always written before it is read, so an export need not clear it.
    """

    edges: Floats
    toggles: Records
    H: Observation
    PH: Floats


def new_memory(
    setup: ArmSetup, variant: FilterVariant
) -> tuple[FilterConstants, FilterState, FilterScratch]:
    """A filter that has seen nothing."""
    response = step_response(voltage_sensor(setup))
    constants = FilterConstants(derive_tuning(setup, variant), prior(setup, variant), response)
    for array in constants:
        array.flags.writeable = False
    count, tuning, first = setup.converter.modules, constants.tuning[0], constants.prior
    most_edges = reference.most_edges(tuning["turns_per_sample"])
    longest_wait = max(tuning[f"{each}_wait"] for each in ("voltage", "current", "reference"))
    # Carriers give a module two edges a period. Sorting may give it one more each sample.
    edges_per_sample = 2.2 * tuning["turns_per_sample"] + (not tuning["phase_shifted"])
    recent = math.ceil(count * (edges_per_sample * (tuning["toggle_memory"] + 1) + 2))
    bounds = group_bounds(count, setup.voltage_groups)
    measurements = new_measurements(bounds)
    state = FilterState(
        x=first[states.FIRST].copy(),
        P=_first_covariance(setup, constants),
        F=new_transition(count, states.MOVING),
        modules=np.zeros(count, states.MODULE),
        waiting=np.full((WAITING_VOLTAGE + len(measurements), math.ceil(longest_wait) + 2), np.nan),
        modulator=np.zeros(1, reference.MODULATOR),
        comparators=np.zeros(count, reference.COMPARATOR),
        current=np.zeros(1, CURRENT),
        measurement=measurements,
        recent=np.zeros(recent, RECENT),
        voltage=np.zeros(len(measurements), VOLTAGE),
        blocking=np.zeros(1, BLOCKING),
        steps=np.zeros(1, STEPS),
        changes=np.zeros(1, changes.CHANGES),
        biases=np.zeros((changes.SHAPES, 2, 2 * count)),
        former=np.zeros((2, 3 * count)),
        dormant=np.zeros(1, DORMANT),
        charging=np.zeros(1, CHARGING),
        switch_watch=np.zeros(1, switch_faults.SWITCH_WATCH),
        switch_evidence=np.zeros((3, count, switch_faults.CONDITIONS)),
        trust=np.zeros(1, TRUST),
        coincidence=np.zeros((count, count) if variant.blocks and not tuning["block"] else (0, 0)),
        kept_gates=np.zeros(
            (
                const.KEPT_GATE_SAMPLES * bool(tuning["block"]),
                math.ceil(count / const.GATES_PER_NUMBER),
            )
        ),
    )
    state.modules["variance"] = first[states.VARIANCE, 0] + _level_variance(constants)
    state.modules["due"] = math.inf
    state.modules["polarity"] = state.modules["next_polarity"] = state.comparators["polarity"] = 1
    state.modules["apart_std_v"] = math.sqrt(2 * first[states.VARIANCE, 0])
    if len(measurements) > 1:
        state.modules["sensor"] = np.repeat(np.arange(1, len(bounds)), np.diff(bounds))
    state.modulator["level_adjustment"] = setup.modulation.level_adjustment
    state.modulator["y"][0, reference.RATE] = tuning["turns_per_sample"]
    state.modulator["end"], state.modulator["pulse_module"] = tuning["middle"], -1
    state.modulator["swap_share"] = 0.5
    if tuning["phase_shifted"]:
        order = setup.modulation.carrier_order
        state.comparators["carrier_shift"] = carrier_shifts(order, count, setup.arm)
        state.comparators["level_share"] = level_shares(count)
    else:
        state.comparators["rank"] = np.arange(count)
    state.trust["unlearnt"] = 1.0
    state.charging["steady_level_v"] = tuning["rated_v"]
    state.current["range_a"] = tuning["rated_a"]
    state.current["variance"] = tuning["least_current_variance"]
    state.voltage["variance"] = tuning["first_voltage_variance"]
    state.voltage["variance_by_age"] = first_edge_variances(setup, response)
    state.changes["next_closing"], state.changes["next_reopening"] = math.inf, tuning["open_for"]
    arm_states = len(state.x) - 3 * count
    scratch = FilterScratch(
        edges=np.full((count + 1, most_edges), np.nan),
        toggles=np.full(count * (most_edges + 1), np.nan, states.TOGGLE),
        H=Observation(np.zeros(count), np.zeros(arm_states)),
        PH=np.full(len(state.x), np.nan),
    )
    return constants, state, scratch


def _level_variance(constants: FilterConstants) -> float:
    return float((const.UNKNOWN_LEVEL_SHARE * constants.tuning[0]["rated_v"]) ** 2)


def _first_covariance(setup: ArmSetup, constants: FilterConstants) -> Covariance:
    count, variances = setup.converter.modules, constants.prior[states.VARIANCE]
    shared = [(slice(count), _level_variance(constants))]
    if not setup.learnt:
        shared.append((slice(count, 2 * count), const.BATCH_ELASTANCE_STD**2))
    if not (block_samples := int(constants.tuning[0]["block"])):
        return covariance.new_dense(variances, shared)
    layout = new_layout(
        group_bounds(count, setup.voltage_groups),
        len(variances) - 3 * count,
        const.GROUP_MODULES,
    )
    return covariance.new_grouped(variances, shared, layout, states.MOVING, block_samples)
