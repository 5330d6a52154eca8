"""The simulations behind the paper's figures."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from orchestrator.signals import Array
from orchestrator.study.trials import Trial, run_trial

SIMULATED = ("balanced", "imbalanced", "level-adjusted", "low-switching")
SAMPLE_RATES_HZ = (2500, 3500, 5000, 7000, 10_000, 14_000, 20_000)
LEVEL_ADJUSTMENTS = (0.0, 0.01, 0.02, 0.03, 0.04)
_DURATION_S = 2.0


@dataclass(frozen=True)
class PaperCases:
    """The simulations behind the paper's figures."""

    simulated: dict[str, Trial]
    by_sample_rate: dict[int, Trial]
    prototype: dict[float, Trial]
    """By level adjustment."""


def run_paper_cases(on_progress: Callable[[int, int], object] = lambda *_: None) -> PaperCases:
    total, done = len(SIMULATED) + len(SAMPLE_RATES_HZ) + len(LEVEL_ADJUSTMENTS), 0

    def trial(preset: str, overrides: dict[str, float]) -> Trial:
        nonlocal done
        result = run_trial(preset, {"duration_s": _DURATION_S} | overrides)
        done += 1
        on_progress(done, total)
        return result

    return PaperCases(
        {preset: trial(preset, {}) for preset in SIMULATED},
        {hz: trial("level-adjusted", {"sample_hz": hz}) for hz in SAMPLE_RATES_HZ},
        {a: trial("prototype", {"modulation.level_adjustment": a}) for a in LEVEL_ADJUSTMENTS},
    )


def arm_voltage_error_v(trial: Trial, estimator: str) -> Array:
    """The measured arm voltage less the estimated one, by [sample, arm].

    The paper removes switching noise and does not say how. A running median over a carrier
    period removes the samples that fall into dead time.
    """
    from scipy.ndimage import median_filter

    error_v = trial.block.v_arm - (trial.block.gates * trial.estimates_v[estimator]).sum(axis=2)
    period = round(trial.scenario.sample_hz / (trial.scenario.modulation.carrier_hz or 1))
    return np.asarray(median_filter(error_v, size=(period, 1)))
