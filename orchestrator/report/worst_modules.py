"""The table that names the few modules of a long arm which deserve a look."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from orchestrator.report.document import Table
from orchestrator.report.traces import Traces
from orchestrator.report.window import Window
from orchestrator.results.wording import figure
from orchestrator.signals import Array, Estimates

_NAMED, _MOST_ALARMED = 3, 10
_HEADINGS = ["module", "why", "above its arm's mean (V)", "capacitance ± 3σ (mF)"]

_Place = tuple[int, int]
"""Of the arm, and of the module."""


def worst_modules(window: Window, traces: Traces) -> Iterator[Table]:
    """None for arms so short that the charts show each module."""
    run = window.run
    if traces.few or "voltage_v" not in traces.modules:
        return
    means_v = np.ma.masked_invalid(traces.modules.means("voltage_v"))
    off_v = (means_v - means_v.mean(axis=2, keepdims=True)).mean(axis=0).filled(np.nan)
    block = run.last_estimated(window.samples.stop)
    last = block.estimates[run.scenario.estimator.names[0]] if len(block) else None
    reasons = _alarmed(window)
    ranked = {"highest voltage": -off_v, "lowest voltage": off_v}
    if last is not None and last.capacitance_f is not None:
        ranked["least capacitance"] = last.capacitance_f[0]
    for reason, values in ranked.items():
        for place in _least(values):
            reasons[place].append(reason)
    if worst := next(iter(run.summary["estimators"].values()))["max_error_at"]:
        reasons[run.arms.index(worst["arm"]), worst["module"] - 1].append("largest error")
    rows = [
        [f"{run.arms[a]} {j + 1}", ", ".join(why), figure(off_v[a, j]), _capacitance(last, a, j)]
        for (a, j), why in reasons.items()
    ]
    note = (
        f"The first {_MOST_ALARMED} with an alarm, and {_NAMED} of each kind from the estimates. "
        "Voltages are means over the time shown, and capacitances those at its end."
    )
    yield Table("The worst modules", _HEADINGS, rows, note)


def _alarmed(window: Window) -> defaultdict[_Place, list[str]]:
    reasons: defaultdict[_Place, list[str]] = defaultdict(list)
    for alarm in window.raised():
        if alarm["module"]:
            place = (window.run.arms.index(alarm["arm"]), alarm["module"] - 1)
            reason = f"{alarm['kind']} alarm"
            if (place in reasons or len(reasons) < _MOST_ALARMED) and reason not in reasons[place]:
                reasons[place].append(reason)
    return reasons


def _least(values: Array) -> Iterator[_Place]:
    """`values` is by [arm, module]."""
    for index in np.argsort(values, axis=None)[:_NAMED].tolist():
        if np.isfinite(values.flat[index]):
            yield divmod(index, values.shape[1])


def _capacitance(last: Estimates | None, arm: int, module: int) -> str:
    if last is None or last.capacitance_f is None:
        return "-"
    text = figure(1000 * float(last.capacitance_f[0, arm, module]))
    if last.capacitance_std_f is None:
        return text
    return f"{text} ± {3000 * float(last.capacitance_std_f[0, arm, module]):.2g}"
