"""A sweep's folder: its plan, a journal of finished cases, and the table made from them."""

import contextlib
import csv
import json
from collections.abc import Callable, Generator, Iterable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

from orchestrator.report.page import write_page
from orchestrator.results import layout
from orchestrator.scenario.loading import load_scenario, scenario_table
from orchestrator.study.plan import Plan
from orchestrator.study.sweep_document import figures_of, sweep_document, warned_cases
from orchestrator.study.workers import Outcome, Task
from plant_models.errors import InputError

FORMAT_VERSION = 1
TABLE = "results.csv"
_PLAN = "sweep.json"
_JOURNAL = "cases.jsonl"
_NAMED_CASES = 10

Runner = Callable[[Iterable[Task]], Generator[Outcome]]


class Sweep:
    """Opening the folder of the same plan resumes it. Failed cases are tried again."""

    def __init__(self, plan: Plan, folder: Path | None) -> None:
        self.folder = folder or _default_folder(plan)
        self._plan = _claim(self.folder, plan)
        self.figures = list(figures_of(plan))
        self.columns = ["case", *plan.grid, *plan.draws, "estimator", "status"]
        self.columns += [*self.figures, "message"]
        self.outcomes: dict[str, Outcome] = dict(self._journalled())

    def run(self, runner: Runner, on_progress: Callable[[int, int], object]) -> None:
        """However it ends, the table holds every case that has finished."""
        try:
            on_progress(len(self.outcomes), self._plan.size)
            with contextlib.closing(runner(self._tasks())) as outcomes:
                for outcome in outcomes:
                    self._note(outcome)
                    on_progress(len(self.outcomes), self._plan.size)
        finally:
            rows = list(self.rows())
            self._write_table(rows)
            write_page(sweep_document(self._plan, rows), self.folder / layout.REPORT)

    def rows(self) -> Iterator[dict[str, Any]]:
        """One for each case and estimator."""
        for case in self._plan.cases():
            if outcome := self.outcomes.get(case.name):
                failed = {"": {"status": "failed", "message": outcome.get("error")}}
                for estimator, figures in outcome.get("figures", failed).items():
                    yield {"case": case.name, **case.values, "estimator": estimator, **figures}

    def problems(self) -> str:
        """The first cases that failed or missed a requirement, and their count."""
        bad = {row["case"]: row for row in self.rows() if row["status"] != "complete"}
        alike: dict[str, list[str]] = {}
        for name, row in bad.items():
            alike.setdefault(f"{row['status']}: {row['message']}", []).append(name)
        lines = [
            first + (f" and {len(more)} more" if more else "") + f" {text}"
            for text, (first, *more) in alike.items()
        ]
        total = f"{len(bad)} of {self._plan.size} cases went wrong"
        return "\n".join([*lines[:_NAMED_CASES], total]) if bad else ""

    def warning(self) -> str:
        """How many of the completed cases gave warnings, and the first one's."""
        warned = warned_cases(self.rows())
        for name, text in warned.items():
            return f"{len(warned)} of {self._plan.size} cases gave warnings; {name}: {text}"
        return ""

    def _tasks(self) -> Iterator[Task]:
        plant = {"plant": self._plan.plant.paths} if self._plan.plant else {}
        for case in self._plan.cases():
            if case.name not in self.outcomes:
                try:
                    scenario = scenario_table(self._plan.scenario_of(case))
                    yield case.name, {"scenario": scenario} | plant
                except InputError as error:
                    self._note({"case": case.name, "error": str(error)})

    def _note(self, outcome: Outcome) -> None:
        self.outcomes[outcome["case"]] = outcome
        with (self.folder / _JOURNAL).open("a", encoding="utf-8") as journal:
            journal.write("\n" + json.dumps(outcome))  # apart from any half line before it

    def _journalled(self) -> Iterator[tuple[str, Outcome]]:
        with contextlib.suppress(FileNotFoundError), (self.folder / _JOURNAL).open("rb") as lines:
            for line in lines:
                with contextlib.suppress(ValueError, TypeError, KeyError):  # so it runs again
                    if "figures" in (outcome := json.loads(line)):
                        yield outcome["case"], outcome

    def _write_table(self, rows: list[dict[str, Any]]) -> None:
        columns = self.columns
        with (self.folder / TABLE).open("w", newline="", encoding="utf-8") as file:
            table = csv.writer(file)
            table.writerow(map(_cell, columns))
            table.writerows([_cell(row.get(column)) for column in columns] for row in rows)


def _default_folder(plan: Plan) -> Path:
    """A release with fewer scenario keys gave the same plan another digest, so look inside."""
    stem = Path("sweeps", layout.slug(plan.scenario.name))
    named = sorted(stem.parent.glob(f"{stem.name}-????????"))
    return next((each for each in named if _as_begun(each, plan)), Path(f"{stem}-{plan.digest()}"))


def _claim(folder: Path, plan: Plan) -> Plan:
    if not (folder / _PLAN).is_file():
        layout.make_folder(folder, "")
        described = _described(plan) | {"version": version("mmc-hil")}
        layout.replace_text(folder / _PLAN, json.dumps(described, indent=2) + "\n")
        return plan
    if begun := _as_begun(folder, plan):
        return begun
    raise InputError(f"{folder} holds another sweep; choose another folder")


def _as_begun(folder: Path, plan: Plan) -> Plan | None:
    """`plan`, with the meaning that it had when `folder` was begun; `None` if that is another's."""
    try:
        stored = json.loads((folder / _PLAN).read_bytes())
        # Loaded again, since a later release may know more keys.
        stored["scenario"] = scenario_table(load_scenario(stored["scenario"]))
    except (OSError, ValueError, KeyError, TypeError):
        return None
    # Only the first release wrote no version.
    meanings = [plan] if stored.pop("version", None) else [plan, plan.with_fixed_truth()]
    return next((each for each in meanings if _described(each) == stored), None)


def _described(plan: Plan) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION} | plan.described()


def _cell(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(value, list | dict):
        return json.dumps(value)
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value
