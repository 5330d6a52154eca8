"""The folder of a study whose cases are ours and not a user's plan: `reproduce` and `compare`."""

import functools
import hashlib
import json
from collections.abc import Callable, Hashable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

from orchestrator.results import layout
from orchestrator.study.journal import Journal
from orchestrator.study.workers import Outcome, run_locally, usable_cores
from plant_models.errors import InputError

_Label = TypeVar("_Label", bound=Hashable)
OnProgress = Callable[[int, int], object]

_MARK = "study.json"
_TIMEOUT_S = 1800
_DECIDING_FOLDERS = (
    "plant_models",
    "estimator_node/estimators",
    "orchestrator/scenario/presets",
    "orchestrator/study",
)


class FixedStudy:
    """Opening the folder of the same study resumes it.

    A case is named by a hash of its arguments and of our code, so no stale result is ever used.
    """

    def __init__(self, name: str, folder: Path | None, workers: int | None) -> None:
        self._name, self.folder = name, folder or Path("runs", name)
        self._runner = functools.partial(
            run_locally, count=workers or usable_cores(), timeout_s=_TIMEOUT_S
        )
        self._claim()

    def run(
        self, cases: Mapping[_Label, dict[str, Any]], on_progress: OnProgress
    ) -> dict[_Label, Outcome]:
        """The outcome for each set of arguments. Equal ones are run once."""
        journal, code = Journal(self.folder), _code_digest()
        names = {
            label: hashlib.sha256(f"{code}{json.dumps(arguments)}".encode()).hexdigest()[:16]
            for label, arguments in cases.items()
        }
        tasks = {names[label]: {"study": self._name} | cases[label] for label in cases}

        def show() -> None:
            on_progress(len(tasks.keys() & journal.outcomes.keys()), len(tasks))

        show()
        left = [task for task in tasks.items() if task[0] not in journal.outcomes]
        journal.fill(self._runner, left, show)
        return {label: journal.outcomes[name] for label, name in names.items()}

    def _claim(self) -> None:
        path = self.folder / _MARK
        if not path.is_file():
            layout.make_folder(self.folder, "")
            mark = {"study": self._name, "format_version": 1, "version": version("mmc-hil")}
            layout.replace_text(path, json.dumps(mark) + "\n")
        try:
            is_ours = json.loads(path.read_bytes())["study"] == self._name
        except (ValueError, KeyError, TypeError):
            is_ours = False
        if not is_ours:
            raise InputError(f"{self.folder} holds another study; choose another folder")


def _code_digest() -> str:
    root, digest = Path(__file__).parents[2], hashlib.sha256()
    for folder in _DECIDING_FOLDERS:
        for path in sorted((root / folder).rglob("*")):
            if path.suffix in (".py", ".h", ".toml"):
                digest.update(path.read_bytes())
    return digest.hexdigest()
