"""The program of the process that holds another tool's FMU. See isolation.py."""

import contextlib
import io
import pickle
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path

from fmus.archive import Description, Value
from fmus.importers import load_here
from fmus.isolation import COMPANIONS, Shared, companions
from fmus.messages import OK, FmuLog
from fmus.processes import end_with_parent, take_pipes
from fmus.slave import Importer, Slave, Table
from plant_models.errors import InputError, RunError


class _SharedLog(FmuLog):
    """Also leaves each complaint where the parent can read it after a crash."""

    def __init__(self, description: Description, label: str, shared: Shared) -> None:
        super().__init__(description, label)
        self._shared = shared

    def add(self, status: int, text: str) -> None:
        super().add(status, text)
        if status > OK and self.pending:
            self._shared.said[0] = self.pending[-1].encode(errors="replace")


class _Host:
    """Holds the FMU. Its methods are the calls that the parent makes."""

    def __init__(self) -> None:
        self.slave: Slave | None = None
        self._folder: Path | None = None

    def load(
        self, description: Description, label: str, folder: Path, library: Path, importer: Importer
    ) -> None:
        self._folder, self._shared = folder, Shared(folder, create=False)
        log = _SharedLog(description, label, self._shared)
        # Only now, so that they cannot take the place of the interpreter's own libraries.
        for each in companions(library):
            (folder / COMPANIONS / each.name).symlink_to(each)
        self.slave = load_here(
            description, label, folder, library, importer, log, fills_formats=True
        )

    def start(self, values: Mapping[str, Value], outputs: Sequence[str]) -> None:
        assert self.slave is not None
        self._table = self._shared.table(len(outputs))
        self.slave.start(values, outputs)

    def set(self, values: Mapping[str, float]) -> None:
        assert self.slave is not None
        self.slave.set(values)

    def advance(self, values: Mapping[str, float], done: int, count: int, sample_hz: float) -> None:
        assert self.slave is not None
        if values:
            self.slave.set(values)
        for row in range(count):
            self._table[row] = self.slave.advance(done + row, 1, sample_hz)[0]
            self._shared.done[0] = row + 1

    def drive(self, inputs: Sequence[str], values: Table, done: int, sample_hz: float) -> None:
        assert self.slave is not None
        set_row = self.slave.setter(inputs)
        for row in range(len(values)):
            set_row(values[row])
            self._table[row] = self.slave.advance(done + row, 1, sample_hz)[0]
            self._shared.done[0] = row + 1

    def remove_folder(self) -> None:
        """A parent that was killed could not."""
        if self._folder is not None:
            shutil.rmtree(self._folder, ignore_errors=True)


def main() -> None:
    raw_calls, answers = take_pipes()
    calls, host = io.BufferedReader(raw_calls), _Host()
    end_with_parent(host.remove_folder)  # even if the FMU hangs
    with contextlib.suppress(EOFError, BrokenPipeError):  # the parent has died
        while call := pickle.load(calls):
            name, *arguments = call
            failure = None
            try:
                getattr(host, name)(*arguments)
            except (InputError, RunError) as error:
                failure = error
            answers.write(pickle.dumps((failure, host.slave.warnings() if host.slave else [])))
            answers.flush()
    if host.slave:
        host.slave.close()
    host.remove_folder()
