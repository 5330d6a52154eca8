"""Find the voltage sensors' gains from the DC link. Around each leg,

    v_u/g_u + v_l/g_l + (R + L·d/dt)·(i_u + i_l) = V_dc

The arms carry the output with opposite signs, so the part of this that follows the output gives
the difference of their gains, whatever the link is. Its mean gives their common gain, but only as
well as the link is known. Each v is worked out from the toggles and the filter's voltages, since
samples in step with the carriers have a false mean.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estimator_node.estimators.base import Floats
from orchestrator.calibration.data.recording import Recording, settled_from
from orchestrator.calibration.data.smoothing import bridged, moving_mean
from orchestrator.calibration.filter_probe import FilterPass, Toggles
from orchestrator.calibration.working_model import WorkingModel

RESOLUTION = 5e-4  # of a gain: the balance is never better, so a smaller error is not corrected
# RMS of v_l − v_u over the link. The difference of the gains has that resolution at the first, and
# a coarser one below it, down to the second.
_FULL_SWING, _LEAST_SWING = 0.6, 0.05
_WINDOW_CYCLES = 3  # each window gives the gains, so that a step of the link spoils only a few
_DIODE_SLACK = 0.5  # of the common error: how well the offsets must agree that it is the diodes'


@dataclass(frozen=True)
class LinkBalance:
    """How the estimates compare with the link: `v_dc`, or else `converter.dc_link_v`."""

    shares: dict[str, float]
    """For each arm of a whole leg, its estimates over what the link allows."""
    swing: float
    """The least RMS of a leg's v_l − v_u, over the link."""
    resolution: float
    """Of a gain. It is coarser the longer the currents rest at zero, where no drop is known."""
    wander: float
    """By what share the link moved to either side, from one cycle to another."""
    is_known: bool
    """Whether the link has a stated tolerance, and stayed within it."""
    is_diode: bool
    """Whether the common error came with the offsets that unequal drops would give."""

    @property
    def shows_difference(self) -> bool:
        return self.swing > _LEAST_SWING

    @property
    def common(self) -> float:
        return float(np.mean(list(self.shares.values())))


def link_balance(
    model: WorkingModel, recording: Recording, passes: Sequence[FilterPass]
) -> LinkBalance | None:
    """`None` without a whole leg."""
    if not (legs := recording.legs()):
        return None
    converter, names, block = model.converter, recording.arms, recording.block
    rows = slice(settled_from(len(recording)), None)
    link_v = np.full(len(recording), converter.dc_link_v)
    if block.v_dc is not None and np.isfinite(block.v_dc).any():
        link_v = bridged(block.v_dc)
    guessed = block.reference is None and block.duty is None and model.modulation.has_carriers
    shares: dict[str, float] = {}
    wander, swings, offsets_v = 0.0, [], []
    for leg in legs:
        if model.voltage_across == "arm":  # the two readings add up to the link at every instant
            parts = [
                [v := _between(bridged(recording.volts(model, arm))), 0 * v, 1 + 0 * v]
                for arm in leg
            ]
            offsets_v += [0.0]
        else:
            offsets_v += [passes[arm].offset_v for arm in leg]
            parts = [_arm_voltages(model, recording, passes, arm) for arm in leg]
        modules_v, drops_v, counts = np.transpose(parts, (1, 0, 2))[:, :, rows]
        wanted_v = _between(link_v)[rows] - drops_v.sum(axis=0)
        if guessed:  # a plain sine keeps the leg's count steady, whatever its edges' errors say
            count = counts.sum(axis=0)
            wanted_v += (count / count.mean() - 1) * modules_v.sum(axis=0).mean()
        swing_v = moving_mean(modules_v[1] - modules_v[0], model.cycle / 10)
        swings.append(float(swing_v.std()) / converter.dc_link_v)
        factors = _factors(
            model, modules_v, wanted_v, swing_v if swings[-1] > _LEAST_SWING else None
        )
        shares |= {names[arm]: float(1 / each) for arm, each in zip(leg, factors, strict=True)}
        wander = max(wander, _wander(model, factors @ modules_v - wanted_v) / converter.dc_link_v)

    error_v = (np.mean(list(shares.values())) - 1) * converter.rated_module_v
    excesses_v = -2 * np.array(offsets_v) / converter.modules
    agree = abs(excesses_v - error_v).max() < _DIODE_SLACK * abs(error_v)
    agree &= not converter.has_full_bridges  # their diodes leave no offset
    unknown_v = converter.modules * np.mean(
        [
            abs(each.junction_v) * recording.is_unsigned(model, arm).mean()
            for arm, each in enumerate(passes)
        ]
    )
    tolerance = model.link_tolerance
    return LinkBalance(
        shares,
        min(swings),
        RESOLUTION + float(unknown_v) / converter.dc_link_v,
        wander,
        is_known=tolerance is not None and wander <= tolerance + 2 * RESOLUTION,
        is_diode=bool(agree and abs(error_v) < converter.junction_drop_v),
    )


def with_gains(model: WorkingModel, balance: LinkBalance | None) -> WorkingModel:
    """Correct what the balance shows, and state what it leaves open as a tolerance."""
    if balance is None:
        return model
    converter, error = model.converter, balance.common - 1
    differences = np.array(list(balance.shares.values())) / balance.common - 1
    swing = min(max(balance.swing, _LEAST_SWING), _FULL_SWING)
    resolution = balance.resolution + RESOLUTION * (_FULL_SWING / swing - 1)
    differences *= np.abs(differences).max() > resolution
    # An error that the link's own tolerance explains is no evidence against the stated gain.
    link_error = model.link_tolerance or 0.0
    error *= abs(error) > (link_error + balance.resolution if balance.is_known else 2 * RESOLUTION)
    gain_error, diode_v = (
        (0.0, error * converter.rated_module_v) if balance.is_diode else (error, 0)
    )
    if balance.is_known:
        tolerance = link_error + resolution
        drops = {"diode_excess_v": converter.diode_excess_v + diode_v, "drop_tolerance_v": 0.0}
    else:
        # Sensors that differ by so much from each other can be off by as much together.
        tolerance, gain_error = math.hypot(gain_error, np.abs(differences).max()), 0.0
        drops = {"drop_tolerance_v": max(converter.drop_tolerance_v, abs(diode_v))}
    for arm, difference in zip(balance.shares, differences, strict=True):
        own = model.of_arm(arm)
        stays = not (balance.is_known and balance.shows_difference)
        keys = {
            "gain": own.voltage.gain * (1 + gain_error) * (1 + float(difference)),
            "gain_tolerance": min(
                max(round(tolerance, 4), stays * own.voltage.gain_tolerance), 0.5
            ),
        }
        model = model.with_own(arm, own.changed(voltage=keys))
    return model.changed(converter=drops)


def _factors(
    model: WorkingModel, modules_v: Floats, wanted_v: Floats, swing_v: Floats | None
) -> Floats:
    """By which the two arms' `modules_v` add up to `wanted_v`. With no swing, they are equal."""
    size = min(round(_WINDOW_CYCLES * model.cycle), len(wanted_v))
    window, found = np.hanning(size), []
    for first in range(0, len(wanted_v) - size + 1, size // _WINDOW_CYCLES):
        rows = slice(first, first + size)
        if swing_v is None:
            found.append([window @ wanted_v[rows] / (window @ modules_v[:, rows].sum(axis=0)), 0.0])
            continue
        weights = window * [
            np.ones(size),
            swing_v[rows] - np.average(swing_v[rows], weights=window),
        ]
        upper, lower = np.linalg.lstsq(weights @ modules_v[:, rows].T, weights @ wanted_v[rows])[0]
        found.append([(upper + lower) / 2, (upper - lower) / 2])
    common, half_difference = np.median(found, axis=0)
    return np.array([common + half_difference, common - half_difference])


def _between(values: Floats) -> Floats:
    return np.asarray((values[1:] + values[:-1]) / 2)


def _arm_voltages(
    model: WorkingModel, recording: Recording, passes: Sequence[FilterPass], arm: int
) -> list[Floats]:
    """In each interval: what the capacitors give, all the drops, and the inserted count."""
    converter, i_arm = model.converter, bridged(recording.amperes(model, arm))
    shares, middle_a = _inserted_shares(passes[arm].toggles, len(i_arm)), _between(i_arm)
    count = shares.sum(axis=1)
    # All arms have the same devices, and what the filter makes differ is its own error.
    extra_ohm, junction_v = np.mean([(each.extra_ohm, each.junction_v) for each in passes], axis=0)
    ohm = converter.arm_resistance_ohm + converter.modules * converter.path_resistance_ohm
    drops_v = (ohm + extra_ohm + np.abs(shares).sum(axis=1) * converter.esr_ohm) * middle_a
    drops_v += converter.modules * junction_v * np.sign(middle_a)
    drops_v += converter.diode_excess_v * (
        count - (not converter.has_full_bridges) * converter.modules / 2
    )
    drops_v += converter.arm_inductance_h * np.diff(i_arm) * model.sample_hz
    return [(shares * _between(passes[arm].voltage_v)).sum(axis=1), drops_v, count]


def _inserted_shares(toggles: Toggles, samples: int) -> Floats:
    """Of each interval between two samples, by [interval, module]."""
    steps = np.zeros((samples + 2, len(toggles.first_state)))
    whole, part = np.divmod(toggles.time + 1, 1)
    np.add.at(steps, (whole.astype(int), toggles.module), toggles.change * (1 - part))
    np.add.at(steps, (whole.astype(int) + 1, toggles.module), toggles.change * part)
    return np.asarray(toggles.first_state + np.cumsum(steps, axis=0)[1:samples])


def _wander(model: WorkingModel, misfit_v: Floats) -> float:
    """Half the range of the means over two cycles, weighted so that no ripple is left."""
    cycle = round(model.cycle)
    means_v = moving_mean(moving_mean(misfit_v, cycle), cycle)[cycle:-cycle]
    return float(np.ptp(means_v) / 2)
