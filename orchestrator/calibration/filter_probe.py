"""Run the edge-aware filter for calibration. No other file here knows what is inside it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import Floats
from estimator_node.estimators.diagnosis import CALIBRATE_ADVICE
from estimator_node.estimators.edge_aware.adaptation import dormant
from estimator_node.estimators.edge_aware.estimator import EdgeAware
from estimator_node.estimators.edge_aware.kalman import covariance
from estimator_node.estimators.edge_aware.modulator import reference
from estimator_node.estimators.edge_aware.setup import const, states
from estimator_node.kernels import as_plain_python
from orchestrator.calibration.working_model import WorkingModel
from orchestrator.signals import Block, switching_states

UNFIT_MISFIT = const.UNFIT_MISFIT
"""The share of wrong gates past which the filter does not trust its modulator."""
HOPELESS_MISFIT = const.UNLOCKED_MISFIT
"""The share of wrong gates at which the filter gives up its modulator."""
_OPEN_LAG_S = 100e-6
"""The standard deviation with which a lag is left to the data."""
_LEVEL_ROWS = 200
"""So many samples vote on each module's first level, since a few fall in a dead time."""


@dataclass(frozen=True)
class Toggles:
    """When modules went in or out, in order. The gates of sample k are those at time k."""

    time: Floats
    module: NDArray[np.intp]
    change: Floats
    """1 if its level rose, −1 if it fell."""
    first_state: Floats
    """Each module's level before all of them."""


@dataclass(frozen=True)
class Lag:
    """By how much something is later than the filter was told."""

    value_s: float
    std_s: float


@dataclass(frozen=True)
class FilterPass:
    """What the filter made of one arm."""

    toggles: Toggles
    voltage_v: Floats
    innovation_v: Floats
    """Each in the row of its reading, although the filter may have kept that waiting."""
    capacitance_f: float
    """The mean over the modules, at the end."""
    offset_v: float
    """The voltage sensor's, at the end."""
    junction_v: float
    """One module's drop that follows the current's sign, at the end."""
    extra_ohm: float
    """By how much the arm's modules together exceed the nameplate's resistance, at the end."""
    lags: dict[str, Lag]
    """Those that were asked for: the "current"'s, and that of the voltage's "reading" behind the
    charge that it shows. A smaller ESR looks just like the second."""
    failed_module: int | None
    """Counted from 1, if the filter has named a failed switch."""
    warnings: list[str]


def filter_arm(
    model: WorkingModel,
    block: Block,
    arms: tuple[str, ...],
    arm: int,
    lags: Sequence[str] = (),
    *,
    may_wake: bool = True,
) -> FilterPass:
    """The filter estimates the `lags`, as `FilterPass` names them, from its first sample on.

    Unless its dormant states `may_wake`, what they would absorb stays in the innovations.
    """
    estimator, count = EdgeAware(model.setup(arms[arm])), model.converter.modules
    pulses_hz = model.pulses_per_period * model.modulation.used_carrier_hz
    most_toggles = math.ceil(count * (2.5 * pulses_hz / model.sample_hz + 2) * len(block))
    # With a ring that never wraps, the filter's recent toggles are all of them.
    memory = estimator.memory._replace(recent=np.zeros(most_toggles, estimator.memory.recent.dtype))
    estimator.memory = memory
    if not may_wake:
        memory.dormant["next_check"] = len(block) + 1
    first = estimator.update(block.rows(0, 1).arm_samples(arm))
    places = {"current": states.CURRENT_LAG, "reading": states.ESR_ERROR}
    units_s = {"current": 1 / model.sample_hz, "reading": -model.converter.capacitance_f}
    for name in lags:
        state = 3 * count + places[name]
        memory.dormant["awake"][0, dormant.PLACES.index(places[name])] = 1
        with as_plain_python():
            asleep = covariance.variance(memory.P, state)
            covariance.add_own(memory.P, state, (_OPEN_LAG_S / units_s[name]) ** 2 - asleep)
    rest = estimator.update(block.rows(1).arm_samples(arm))

    def lag(name: str) -> Lag:
        state, unit_s = 3 * count + places[name], units_s[name]
        with as_plain_python():
            variance = covariance.variance(memory.P, state)
        return Lag(memory.x[state] * unit_s, math.sqrt(variance * unit_s**2))

    assert rest.capacitance_f is not None
    wait = int(estimator._constants.tuning["voltage_wait"][0])
    return FilterPass(
        toggles=_toggles(estimator, switching_states(block)[:, arm]),
        voltage_v=np.concatenate([first.voltage_v, rest.voltage_v]),
        innovation_v=np.r_[first.innovation_v, rest.innovation_v, [np.nan] * wait][wait:],
        capacitance_f=float(rest.capacitance_f[-1].mean()),
        offset_v=float(memory.x[3 * count + states.VOLTAGE_OFFSET]),
        junction_v=float(memory.x[3 * count + states.JUNCTION]),
        extra_ohm=float(memory.x[3 * count + states.RESISTANCE]),
        lags={name: lag(name) for name in lags},
        failed_module=next((int(j) + 1 for j in np.flatnonzero(rest.switch_fault[-1])), None),
        warnings=[each.replace(CALIBRATE_ADVICE, "") for each in estimator.health().warnings],
    )


def toggles_of(model: WorkingModel, block: Block, arms: tuple[str, ...], arm: int) -> Toggles:
    """From the gates and the current alone, so that a wrong sensor cannot disturb them."""
    return filter_arm(model, _without_voltage(block), arms, arm).toggles


def _without_voltage(block: Block) -> Block:
    return replace(block, v_arm=np.full_like(block.v_arm, np.nan))


def _toggles(estimator: EdgeAware, levels: Floats) -> Toggles:
    """Each module began at the level from which its toggles lead to most of the recorded ones."""
    memory = estimator.memory
    kept = memory.recent[: int(memory.measurement["recorded"][0])]
    kept = kept[np.argsort(kept["time"], kind="stable")]
    module = kept["module"].astype(np.intp)
    rows = np.unique(np.random.default_rng(0).integers(len(levels), size=_LEVEL_ROWS))
    moved = np.zeros((len(rows) + 1, levels.shape[1]))
    np.add.at(moved, (np.searchsorted(rows, kept["time"] - 1), module), kept["change"])
    first_state = np.rint(np.nanmedian(levels[rows] - np.cumsum(moved[:-1], axis=0), axis=0))
    return Toggles(kept["time"] - 1, module, kept["change"].copy(), first_state)


@dataclass(frozen=True)
class GateTracking:
    """How the filter's model of the modulator has followed an arm's gates."""

    misfit: float
    """The share of them that it got wrong, once it had settled."""
    level_adjustment: float


def track_gates(model: WorkingModel, block: Block, arms: tuple[str, ...], arm: int) -> GateTracking:
    estimator = EdgeAware(model.setup(arms[arm]))
    block = _without_voltage(block)
    modulator, settled = estimator.memory.modulator[0], len(block) // 3
    estimator.update(block.rows(0, settled).arm_samples(arm))
    wrong, seen = modulator["wrong_gates"], modulator["gates_seen"]
    estimator.update(block.rows(settled).arm_samples(arm))
    wrong, seen = modulator["wrong_gates"] - wrong, modulator["gates_seen"] - seen
    level = modulator["level_adjustment"] + modulator["y"][reference.LEVEL]
    return GateTracking(float(wrong / seen) if seen else 1.0, float(level))
