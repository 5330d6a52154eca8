"""A sweep's folder: its plan, a journal of finished cases, and the table made from them."""

import contextlib
import csv
import json
from collections.abc import Callable, Generator, Iterable, Iterator
from pathlib import Path
from typing import Any

from orchestrator.report.page import write_page
from orchestrator.results import layout
from orchestrator.scenario.loading import load_scenario, scenario_table
from orchestrator.study.plan import Plan
from orchestrator.study.sweep_document import FIGURES, sweep_document
from orchestrator.study.workers import Outcome, Task
from plant_models.errors import InputError

FORMAT_VERSION = 1
TABLE = "results.csv"
_PLAN = "sweep.json"
_JOURNAL = "cases.jsonl"

Runner = Callable[[Iterable[Task]], Generator[Outcome]]


class Sweep:
    """Opening the folder of the same plan resumes it. Failed cases are tried again."""

    def __init__(self, plan: Plan, folder: Path | None) -> None:
        self._plan = plan
        name = f"{layout.slug(plan.scenario.name)}-{plan.digest()}"
        self.folder = folder or Path("sweeps", name)
        self._claim_folder()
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

    def _tasks(self) -> Iterator[Task]:
        for case in self._plan.cases():
            if case.name not in self.outcomes:
                try:
                    yield case.name, scenario_table(self._plan.scenario_of(case))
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

    def _claim_folder(self) -> None:
        path = self.folder / _PLAN
        described = {"format_version": FORMAT_VERSION} | self._plan.described()
        if not path.is_file():
            layout.make_folder(self.folder, "")
            path.write_text(json.dumps(described, indent=2) + "\n")
            return
        with contextlib.suppress(ValueError, KeyError, TypeError):
            stored = json.loads(path.read_bytes())
            # Loaded again, since a later release may know more keys.
            stored["scenario"] = scenario_table(load_scenario(stored["scenario"]))
            if stored == described:
                return
        raise InputError(f"{self.folder} holds another sweep; choose another folder")

    def _write_table(self, rows: list[dict[str, Any]]) -> None:
        plan = self._plan
        columns = ["case", *plan.grid, *plan.draws, "estimator", "status", *FIGURES, "message"]
        with (self.folder / TABLE).open("w", newline="", encoding="utf-8") as file:
            table = csv.writer(file)
            table.writerow(map(_cell, columns))
            table.writerows([_cell(row.get(column)) for column in columns] for row in rows)


def _cell(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(value, list | dict):
        return json.dumps(value)
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value
