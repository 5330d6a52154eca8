"""The capacitances with which a run ended, as the baseline of a later one."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from estimator_node.protection.settings import Baseline
from orchestrator.results.folder import RunFolder
from orchestrator.results.recorded import RecordedRun
from orchestrator.results.trust import Trust
from orchestrator.scenario.model import Scenario
from plant_models.errors import InputError

_KEY = "protection.baseline"


def last_capacitances(run: RecordedRun) -> dict[str, Baseline]:
    """The first estimator's, for the arms that were to be trusted at the end."""
    if not len(block := run.last_estimated()):
        return {}
    last = block.estimates[run.scenario.estimator.names[0]]
    if last.capacitance_f is None or last.capacitance_std_f is None:
        return {}
    doubted = [arm for arm, doubt in Trust(run).doubts.items() if doubt.standing]
    return {
        arm: Baseline(capacitance_f=values.tolist(), capacitance_std_f=stds.tolist())
        for arm, values, stds in zip(
            run.arms, last.capacitance_f[0], last.capacitance_std_f[0], strict=True
        )
        if arm not in doubted and np.isfinite([values, stds]).all()
    }


def baselines_of(scenario: Scenario) -> dict[str, Baseline]:
    """By arm; none if the scenario names no earlier run."""
    if (folder := scenario.protection.baseline) is None:
        return {}
    try:
        earlier = RunFolder(Path(folder))
    except InputError as error:
        raise InputError(f"{_KEY}: {error}; to do without, --set {_KEY}=none") from error
    then, now = earlier.scenario.converter, scenario.converter
    if (then.modules, then.arms) != (now.modules, now.arms):
        raise InputError(
            f"{_KEY}: {folder} has {len(then.arms)} arms of {then.modules} modules, and this "
            f"converter {len(now.arms)} of {now.modules}"
        )
    if not (found := last_capacitances(earlier)):
        raise InputError(
            f"{_KEY}: {folder} ended with no capacitances to be trusted. Its first estimator must "
            "give them with their standard deviations, as edge-aware does"
        )
    return found


def baseline_warnings(
    scenario: Scenario, baselines: dict[str, Baseline], arms: Sequence[str]
) -> list[str]:
    """Where a loss that the user expects to hear of could not be named."""
    protection, warnings = scenario.protection, list[str]()
    if not baselines:
        return warnings
    if not protection.enabled:
        return [f"{_KEY} has no effect, since protection.enabled is false"]
    if lacking := [arm for arm in arms if arm not in baselines]:
        warnings.append(
            f"{_KEY} has no trusted capacitances of {', '.join(lacking)}, so there a loss is "
            "judged only within this run"
        )
    margin_pct = 100 * max(
        (protection.deviations * std_f / value_f if value_f > 0 else np.inf)
        for each in baselines.values()
        for value_f, std_f in zip(each.capacitance_f, each.capacitance_std_f, strict=True)
    )
    if margin_pct > protection.capacitance_loss_pct:
        warnings.append(
            f"{_KEY} knows a capacitance only to ±{margin_pct:.2g} %, and a loss must pass the "
            "limit by that too; a longer run under load makes a better baseline"
        )
    return warnings
