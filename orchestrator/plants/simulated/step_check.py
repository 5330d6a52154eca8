"""Notice that another tool's FMU moves more coarsely than the scenario tells the estimators."""

import math

import numpy as np

from fmus.archive import Description
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Array, Block, join_blocks, switching_states

_WATCHED_SAMPLES = 4000
_FEWEST_CHANGES = 20
_REPEATED_SHARE = 0.9
# Edges that fall anywhere in a sample period leave about 0.5 of their mean effect unexplained.
_HELD_SCATTER = 0.15


class StepCheck:
    """Watches the first samples for outputs that stand still, and for gates that are held."""

    def __init__(self, scenario: Scenario, description: Description, label: str) -> None:
        self._scenario, self._label = scenario, label
        self._internal_step_s = description.internal_step_s
        self._blocks: list[Block] = []
        self.verdict: list[str] = []
        """Its warnings, once it has seen all the samples that it watches."""

    def take(self, block: Block) -> None:
        if block.first < _WATCHED_SAMPLES:
            self._blocks.append(block.rows(0, _WATCHED_SAMPLES - block.first))
            if block.first + len(block) >= _WATCHED_SAMPLES:
                self.verdict = self.warnings()

    def warnings(self) -> list[str]:
        scenario, label = self._scenario, self._label
        block = join_blocks(self._blocks) if self._blocks else None
        period_s, step_s = 1 / scenario.sample_hz, self._internal_step_s
        if step_s is None or step_s <= period_s * (1 + 1e-6):
            step_s = _samples_a_change(block) * period_s if block else 0.0
        if step_s > period_s * (1 + 1e-6):
            return [
                f"{label} moves only every {step_s:g} s, which is longer than a sample of "
                f"{period_s:g} s, so its samples are stale: export it with a shorter step, or "
                f"set sample_hz to {1 / step_s:g}"
            ]
        carriers = scenario.job_settings().modulation.has_carriers
        if (
            block
            and block.duty is None
            and carriers
            and _edge_scatter(block, scenario) < _HELD_SCATTER
        ):
            return [
                f"the gates of {label} change only once a sample, but the estimators expect edges "
                "between samples, so estimates and alarms may be wrong: set fmu.steps_per_sample "
                '= 50 if it switches only where a step ends, or else modulation.kind = "held"'
            ]
        return []


def _samples_a_change(block: Block) -> float:
    """How many samples its sensors' values last, if that is regular; else 1."""
    signals = np.hstack([block.v_arm, block.i_arm])
    gaps = np.diff(np.flatnonzero((signals[1:] != signals[:-1]).any(axis=1)))
    if len(gaps) < _FEWEST_CHANGES:
        return 1.0
    regular = gaps[np.abs(gaps - np.median(gaps)) <= 1]
    mean = float(regular.mean()) if len(regular) >= _REPEATED_SHARE * len(gaps) else 1.0
    return float(f"{mean:.2g}")


def _edge_scatter(block: Block, scenario: Scenario) -> float:
    """How far the edges' places within a sample period vary, judged from the arm currents.

    Over a period, Δi = A·(v + x·Δv) + B·i + the sources, where the new voltage acted for the share
    x. If one x fits every edge, the gates are held. The fit needs no nameplate and no load.
    """
    angle = (
        math.tau * scenario.modulation.output_hz / scenario.sample_hz * np.arange(len(block) - 1)
    )
    v, i = block.v_arm, block.i_arm
    sources = np.column_stack([np.ones_like(angle), np.sin(angle), np.cos(angle)])
    causes, effects = np.hstack([v[:-1], np.diff(v, axis=0), i[:-1], sources]), np.diff(i, axis=0)
    known = np.isfinite(causes).all(axis=1) & np.isfinite(effects).all(axis=1)
    edges = (np.diff(switching_states(block).sum(axis=2), axis=0) != 0).any(axis=1)[known]
    if edges.sum() < _FEWEST_CHANGES + 2 * causes.shape[1]:
        return math.inf
    causes, effects, arms = causes[known], effects[known], v.shape[1]
    gains = np.linalg.lstsq(causes, effects)[0]
    whole_effect = _rms(causes[edges, arms : 2 * arms] @ gains[:arms])
    return (
        _rms((effects - causes @ gains)[edges]) / whole_effect if whole_effect > 1e-9 else math.inf
    )


def _rms(values: Array) -> float:
    return math.sqrt(np.mean(values**2))
