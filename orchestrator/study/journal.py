"""The finished cases of a study, kept line by line so that it can resume."""

import contextlib
import json
from collections.abc import Callable, Generator, Iterable, Iterator
from pathlib import Path

from orchestrator.study.workers import Outcome, Task

Runner = Callable[[Iterable[Task]], Generator[Outcome]]


class Journal:
    """It is opened without the cases that failed, so that they are tried again."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "cases.jsonl"
        self.outcomes: dict[str, Outcome] = dict(self._read())

    def fill(self, runner: Runner, tasks: Iterable[Task], on_outcome: Callable[[], object]) -> None:
        with contextlib.closing(runner(tasks)) as outcomes:
            for outcome in outcomes:
                self.note(outcome)
                on_outcome()

    def note(self, outcome: Outcome) -> None:
        self.outcomes[outcome["case"]] = outcome
        with self._path.open("a", encoding="utf-8") as journal:
            journal.write("\n" + json.dumps(outcome))  # apart from any half line before it

    def _read(self) -> Iterator[tuple[str, Outcome]]:
        with contextlib.suppress(FileNotFoundError), self._path.open("rb") as lines:
            for line in lines:
                with contextlib.suppress(ValueError, TypeError, KeyError):  # so it runs again
                    if "figures" in (outcome := json.loads(line)):
                        yield outcome["case"], outcome
