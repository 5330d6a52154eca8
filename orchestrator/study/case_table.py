"""The table of all of a sweep's cases, each with the command that repeats it."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from orchestrator.report.document import Table, command_text
from orchestrator.results import layout
from orchestrator.results.wording import figure
from orchestrator.scenario.loading import scenario_table
from orchestrator.scenario.overrides import own_sensor_keys, restore_spread
from orchestrator.study.plan import Plan

_SHOWN = {
    "max_error_pct": "max error (%)",
    "rms_error_pct": "RMS error (%)",
    "capacitance_error_pct": "capacitance error (%)",
    "innovation_rms_v": "innovation (V)",
    "alarms": "alarms",
    "detection_delay_s": "detection (s)",
}


def write_base_scenario(plan: Plan, folder: Path) -> None:
    """What each case's keys are set on. Its real modules still follow the nameplate."""
    table = scenario_table(plan.scenario)
    restore_spread(table, plan.scenario)
    table.get("truth", {}).update(own_sensor_keys(plan.scenario))
    layout.replace_text(folder / layout.SCENARIO, tomli_w.dumps(table))


def case_table(plan: Plan, rows: Sequence[Mapping[str, Any]], folder: Path) -> Table:
    keys = [*plan.grid, *plan.draws]
    shown = [key for key in _SHOWN if any(row.get(key) is not None for row in rows)]
    plants = plan.plant.paths if plan.plant else ()
    start = ["run", folder / layout.SCENARIO, *(w for path in plants for w in ("--plant", path))]

    def cells(row: Mapping[str, Any]) -> list[str]:
        words = [word for key in keys for word in ("--set", f"{key}={_as_typed(row[key])}")]
        words += ["--estimator", row["estimator"]] if row["estimator"] else []
        return [
            row["case"],
            *(_rounded(row[key]) for key in keys),
            *(row["estimator"], row["status"]),
            *(figure(row.get(key)) for key in shown),
            f"`{command_text(*start, *words)}`",
        ]

    headings = ["case", *keys, "estimator", "status", *map(_SHOWN.__getitem__, shown), "repeat it"]
    note = "Press a heading to sort by it. Give a command in the folder in which the sweep began."
    return Table("All cases", headings, list(map(cells, rows)), note, sortable=True)


def _as_typed(value: object) -> str:
    """As `--set` takes it, with every digit."""
    if isinstance(value, list):
        return f"[{','.join(map(_as_typed, value))}]"
    if isinstance(value, dict):
        pairs = (f"{_as_typed(key)}={_as_typed(each)}" for key, each in value.items())
        return f"{{{','.join(pairs)}}}"
    if value is None:
        return "none"
    return json.dumps(value, ensure_ascii=False).replace("`", "\\u0060")  # it would end the code


def _rounded(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(_rounded, value))
    if isinstance(value, float):
        return f"{value:.4g}"
    return value if isinstance(value, str) else _as_typed(value)
