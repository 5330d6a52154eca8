"""Each module's capacitance against the date, over several runs of one converter."""

from collections.abc import Iterator, Sequence
from datetime import datetime

import numpy as np

from orchestrator.report.document import Chart, Series, View, colour
from orchestrator.results.baseline import last_capacitances
from orchestrator.results.folder import RunFolder

_NAMED_MODULES = 12
_SIGMAS = 3
_GREY = "#b4bac3"


def ageing_charts(runs: Sequence[RunFolder]) -> Iterator[Chart]:
    """One, if the runs have like arms and two of them know an arm's capacitances."""
    converters = [run.scenario.converter for run in runs]
    if len({(each.modules, each.arms) for each in converters}) > 1:
        return
    dated = [
        (1000 * datetime.fromisoformat(started).timestamp(), last_capacitances(run))
        for run in runs
        if (started := run.summary["started_at"])
    ]
    dated.sort(key=lambda each: each[0])
    views: dict[str, View] = {}
    least_kept: dict[str, float] = {}
    for arm in converters[0].arms:
        known = [(date, arms[arm]) for date, arms in dated if arm in arms]
        if len(known) < 2:
            continue
        dates = np.array([date for date, _ in known])
        values = 1000 * np.array([each.capacitance_f for _, each in known]).T
        bands = 1000 * _SIGMAS * np.array([each.capacitance_std_f for _, each in known]).T
        kept_share = values[:, -1] / values[:, 0]
        least_kept[f"{arm} arm"] = kept_share.min()
        named = sorted(np.argsort(kept_share)[:_NAMED_MODULES].tolist())
        others = [j for j in range(len(values)) if j not in named]
        views[f"{arm} arm"] = [
            *(Series(f"module {j + 1}", dates, values[j], _GREY, listed=False) for j in others),
            *(
                Series(f"module {j + 1}", dates, values[j], colour(place), "joined", bands[j])
                for place, j in enumerate(named)
            ),
        ]
    note = (
        f"At the end of each run, with ±{_SIGMAS}σ, unless the arm was then not to be trusted. "
        "If a whole arm moves alike, suspect a sensor's gain."
    )
    if converters[0].modules > _NAMED_MODULES:
        note += f" The {_NAMED_MODULES} that have lost the most are named."
    if views:
        yield Chart(
            "ageing",
            "Capacitances by date",
            "capacitance (mF)",
            views,
            "date (UTC)",
            note=note,
            opens_with=min(least_kept, key=least_kept.__getitem__),
            dated_x=True,
        )
