"""A sweep's folder: its plan, a journal of finished cases, and the table made from them."""

import json
from collections.abc import Callable, Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from orchestrator.report.page import write_page
from orchestrator.results import layout
from orchestrator.scenario.loading import load_scenario, scenario_table
from orchestrator.study.case_table import case_table, write_base_scenario
from orchestrator.study.journal import Journal, Runner
from orchestrator.study.plan import Plan
from orchestrator.study.sweep_document import bad_cases, figures_of, sweep_document, warned_cases
from orchestrator.study.table_files import write_csv
from orchestrator.study.workers import Outcome, Task
from plant_models.errors import InputError

FORMAT_VERSION = 1
TABLE = "results.csv"
_PLAN = "sweep.json"
_NAMED_CASES = 10


class Sweep:
    """Opening the folder of the same plan resumes it. Failed cases are tried again."""

    def __init__(self, plan: Plan, folder: Path | None) -> None:
        self.folder = folder or _default_folder(plan)
        self._plan = _claim(self.folder, plan)
        self._journal = Journal(self.folder)
        self.outcomes = self._journal.outcomes
        self.figures = list(figures_of(plan))
        if any(_is_old(each["figures"]) for each in self.outcomes.values()):
            self.figures.remove("convergence_s")  # so that the table keeps its columns
        self.columns = ["case", *plan.grid, *plan.draws, "estimator", "status"]
        self.columns += [*self.figures, "message"]

    def run(self, runner: Runner, on_progress: Callable[[int, int], object]) -> None:
        """However it ends, the table holds every case that has finished."""

        def show() -> None:
            on_progress(len(self.outcomes), self._plan.size)

        try:
            show()
            self._journal.fill(runner, self._tasks(), show)
        finally:
            rows = list(self.rows())
            write_csv(self.folder / TABLE, self.columns, rows)
            write_base_scenario(self._plan, self.folder)
            document = sweep_document(self._plan, rows)
            document.sections.append(case_table(self._plan, rows, self.folder))
            write_page(document, self.folder / layout.REPORT)

    def rows(self) -> Iterator[dict[str, Any]]:
        """One for each case and estimator."""
        for case in self._plan.cases():
            if outcome := self.outcomes.get(case.name):
                for estimator, figures in _own_figures(outcome):
                    yield {"case": case.name, **case.values, "estimator": estimator, **figures}

    def problems(self) -> str:
        """The first cases that failed or missed a requirement, and their count."""
        bad = bad_cases(self.rows())
        alike: dict[str, list[str]] = {}
        for name, (status, message) in bad.items():
            alike.setdefault(f"{status}: {message}", []).append(name)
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
                    self._journal.note({"case": case.name, "error": str(error)})


def _is_old(figures: Mapping[str, Mapping[str, Any]]) -> bool:
    """Whether a release wrote them that ran all of a case's estimators in one run."""
    return any("convergence_s" not in each for each in figures.values())


def _own_figures(outcome: Outcome) -> Iterator[tuple[str, dict[str, Any]]]:
    """By estimator. Alarms that were really another estimator's are left out."""
    if "figures" not in outcome:
        yield "", {"status": "failed", "message": outcome.get("error")}
        return
    first = next(iter(outcome["figures"]))
    for name, figures in outcome["figures"].items():
        if name == first or not _is_old(outcome["figures"]):
            yield name, figures
        else:
            why = f"an earlier release judged this case by {first} alone; use a new folder"
            message = "; ".join(filter(None, [why, figures["message"]]))
            yield name, figures | {"alarms": None, "detection_delay_s": None, "message": message}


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
