"""Figures and warnings that need no true voltages."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from estimator_node.estimators import observability
from estimator_node.estimators.base import ArmSetup, Floats, Health

_CYCLES_BEFORE_WARNINGS = 3
_UNFIT_SHARE = 0.2
_UNFIT_S = 1.0
_REJECTED_SHARE = 0.15
_SCATTER_SHARE = 0.015
"""Of the DC link."""
_PLAUSIBLE_FACTOR = 2.0
"""How far from the nameplate an arm's median capacitance can be."""


def judge_health(
    setup: ArmSetup, totals: dict[str, float], coincidence: Floats, elastance: Floats
) -> Health:
    """`totals` are the fields of `layout.ARM`."""
    if not totals["accepted"]:
        unused = ["no arm voltage could be used, so the estimates are only a guess"]
        return Health(warnings=unused if totals["samples"] else [])
    figures = {
        "innovation_rms_v": math.sqrt(totals["innovation_squares"] / totals["accepted"]),
        "innovation_ratio": math.sqrt(totals["normalised_squares"] / totals["accepted"]),
        "rejected_share": 1 - totals["accepted"] / totals["offered"],
        "gate_misfit_share": totals["wrong_gates"] / max(totals["gates_seen"], 1),
        "visibility": observability.visibility(coincidence / totals["offered"]),
        "voltage_noise_v": math.sqrt(totals["voltage_variance"]),
        "current_noise_a": math.sqrt(totals["current_variance"]),
        "changes_noticed": totals["reopenings"] + totals["voltage_steps"],
    }
    if totals["offered"] < _CYCLES_BEFORE_WARNINGS * setup.sample_hz / setup.modulation.output_hz:
        return Health(figures=figures)
    return Health(figures=figures, warnings=list(_warnings(setup, totals | figures, elastance)))


def _warnings(setup: ArmSetup, facts: Mapping[str, float], elastance: Floats) -> Iterator[str]:
    if facts["visibility"] < observability.HIDDEN_BELOW:
        yield observability.hidden_warning(
            setup.converter.modules, setup.modulation, setup.sample_hz
        )
    if facts["unfit_samples"] > min(_UNFIT_SHARE * facts["samples"], _UNFIT_S * setup.sample_hz):
        yield (
            f"for {facts['unfit_samples'] / setup.sample_hz:.3g} s the gates did not fit the "
            "modulator, so the estimates are coarser; check modulation.carrier_hz and the order "
            "of the gates, or supply duty channels"
        )
    scatter_v = facts["voltage_noise_v"]
    if (
        facts["rejected_share"] > _REJECTED_SHARE
        or scatter_v > _SCATTER_SHARE * setup.converter.dc_link_v
    ):
        yield (
            f"the arm voltage scatters by {scatter_v:.3g} V around the model, and "
            f"{facts['rejected_share']:.0%} of its samples were rejected; check that it is sampled "
            "at the same instants as the gates"
        )
    if facts["restarts"] or not 1 / _PLAUSIBLE_FACTOR < np.median(elastance) < _PLAUSIBLE_FACTOR:
        yield (
            "the signals contradict the nameplate, so the estimates cannot be trusted; check the "
            "sign and scale of each channel, and converter.capacitance_f"
        )
