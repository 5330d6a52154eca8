"""Run an FMU in a process of its own, so that its crash ends only that process.

Calls and answers go through pipes. Each sample's outputs and the FMU's last complaint are written
to a mapped file, where they outlast a crash.
"""

import contextlib
import os
import pickle
import select
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmus.archive import Description, Value
from fmus.messages import MAX_MESSAGE_CHARACTERS, NO_REASON
from fmus.processes import child_environment
from fmus.slave import Importer, Slave, StepError, Table
from plant_models.errors import InputError, RunError

_CLOSING_S = 10
_PRINTED_LINES = 3
_SHARED_VALUES = 2**18
# Not `-m`: the process must find this very copy of the code, and no file of the working folder.
_PROGRAM = "import sys; sys.path[:] = sys.argv[1:]; from fmus.isolated_main import main; main()"
_STARTING_FACTOR = 12  # loading and initialising may take this many times a sample's patience
_LOOK_PERIOD_S = 0.25
_NOTICE_S = 10.0
COMPANIONS = "mmc-hil.libraries"
"""The folder in which the FMU's process looks for the libraries that its binary needs."""

_Stepping = Callable[[int, int], tuple[object, ...]]
"""The call that takes some of a block's samples, given the first one's row and their count."""


def companions(library: Path) -> list[Path]:
    """The libraries beside an FMU's binary. Windows looks for them there by itself."""
    beside = (each for each in library.parent.iterdir() if each != library)
    return [each for each in beside if {".so", ".dylib"} & set(each.suffixes)]


class Shared:
    """The mapped file: how many rows are done, the FMU's last complaint, and the rows."""

    def __init__(self, folder: Path, *, create: bool) -> None:
        layout = np.dtype(
            [
                ("done", "i8"),
                ("values", "f8", _SHARED_VALUES),
                ("said", "S", MAX_MESSAGE_CHARACTERS),
            ]
        )
        file = np.memmap(folder / "mmc-hil.shared", layout, "w+" if create else "r+", shape=1)
        self.done, self.values, self.said = (np.asarray(file[name]) for name in layout.names or ())

    def table(self, width: int) -> Table:
        rows = _SHARED_VALUES // max(width, 1)
        return self.values[0, : rows * width].reshape(rows, width)


class IsolatedSlave(Slave):
    """Passes each call to the process that holds the FMU, and says so if that process dies.

    With `patience_s`, a process that spends longer than that on one sample is ended.
    """

    def __init__(
        self,
        description: Description,
        label: str,
        folder: Path,
        library: Path,
        importer: Importer,
        patience_s: float | None = None,
    ) -> None:
        super().__init__(description, label)
        self._shared = Shared(folder, create=True)
        self._width = 0
        self._warnings: list[str] = []
        self._prints = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115  (see `close`)
        self._printed = ""
        self._idle = True
        self._calls, self._started, self._hung_for_s = 0, False, 0.0
        self._closed, self._watchdog = threading.Event(), None
        self._step_from_s: tuple[float, float] | None = None
        """While it steps: the time of the call's first sample, and that between samples."""
        environment = child_environment()
        if companions(library):
            (folder / COMPANIONS).mkdir()
            key = "DYLD_LIBRARY_PATH" if sys.platform == "darwin" else "LD_LIBRARY_PATH"
            environment[key] = f"{folder / COMPANIONS}:{environment.get(key, '')}".rstrip(":")
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-u", "-c", _PROGRAM, str(Path(__file__).parents[1]), *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._prints,
            env=environment,
            # Ctrl-C is for this process, which then closes the FMU in good order.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        if patience_s:
            watched = (patience_s, self._shared.done)
            self._watchdog = threading.Thread(target=self._watch, args=watched, daemon=True)
            self._watchdog.start()
        try:
            self._prepare("cannot be loaded", "load", description, label, folder, library, importer)
        except BaseException:
            self.close()
            raise

    def start(self, values: Mapping[str, Value], outputs: Sequence[str]) -> None:
        if len(outputs) > _SHARED_VALUES:
            raise InputError(f"{self.label}: the limit is {_SHARED_VALUES} outputs in use")
        self._width = len(outputs)
        self._prepare("failed to start", "start", dict(values), list(outputs))
        self._started = True

    def set(self, values: Mapping[str, float]) -> None:
        try:
            self._call("set", dict(values))
        except _DiedError as death:
            raise RunError(f"{self.label} failed when an input was set: {death}") from None

    def advance(self, done: int, samples: int, sample_hz: float) -> Table:
        return self._take(done, samples, sample_hz, _advancing({}, done, sample_hz))

    def exchange(self, values: Mapping[str, float], done: int, sample_hz: float) -> Table:
        return self._take(done, 1, sample_hz, _advancing(dict(values), done, sample_hz))

    def drive(self, inputs: Sequence[str], values: Table, done: int, sample_hz: float) -> Table:
        """Take a sample for each row of `values`, which has a column for each of `inputs`."""

        def call(first: int, count: int) -> tuple[object, ...]:
            return "drive", inputs, values[first : first + count], done + first, sample_hz

        return self._take(done, len(values), sample_hz, call)

    def warnings(self) -> list[str]:
        reason = f"it printed: {self._printed}" if self._printed else NO_REASON
        return [text.replace(NO_REASON, reason) for text in self._warnings]

    def close(self) -> None:
        self._closed.set()
        if self._watchdog:
            self._watchdog.join()
        process = self._process
        assert process.stdin is not None
        assert process.stdout is not None
        with contextlib.suppress(OSError), process.stdin as calls:
            calls.write(pickle.dumps(()))  # at which it frees the FMU, and ends
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(_CLOSING_S if self._idle else 0)
        finally:
            if process.poll() is None:
                self._kill()
            process.wait()
            process.stdout.close()
            del self._shared  # Windows cannot remove a mapped file
            self._echo_prints()
            self._prints.close()

    def _take(self, done: int, samples: int, sample_hz: float, call: _Stepping) -> Table:
        shared, rows, taken = self._shared, np.empty((samples, self._width)), 0
        while taken < samples:
            shared.done[0], failure = 0, None
            count = min(samples - taken, len(shared.table(self._width)))
            self._step_from_s = (done + taken) / sample_hz, 1 / sample_hz
            try:
                self._call(*call(taken, count))
            except (StepError, _DiedError) as error:
                failure, count = error.with_traceback(None), int(shared.done[0])
            self._step_from_s = None
            rows[taken : taken + count] = shared.table(self._width)[:count]
            taken += count
            if isinstance(failure, _DiedError):
                raise self._step_error((done + taken) / sample_hz, str(failure), rows[:taken])
            if failure:
                raise StepError(str(failure), rows[:taken])
        return rows

    def _prepare(self, what: str, *call: object) -> None:
        try:
            self._call(*call)
        except _DiedError as death:
            raise InputError(f"{self.label} {what}: {death}") from None

    def _call(self, *call: object) -> None:
        calls: Any = self._process.stdin
        answers: Any = self._process.stdout
        if not self._idle and self._process.poll() is None:
            raise RunError(f"{self.label} was interrupted in a call, and cannot go on")
        self._calls, self._idle = self._calls + 1, False
        try:
            calls.write(pickle.dumps(call))
            calls.flush()
            self._wait_for_answer()
            error, self._warnings = pickle.load(answers)
        except (EOFError, OSError, pickle.UnpicklingError):
            raise _DiedError(self._cause_of_death()) from None
        self._idle = True
        printed = self._echo_prints()
        if error is not None:
            if printed:  # OpenModelica prints its failed assertions, and does not log them
                error.args = (f"{error}; it printed: {printed}".replace(f"{NO_REASON}; ", ""),)
            raise error

    def _wait_for_answer(self) -> None:
        """A helper that the FMU has forked holds the pipe open, so its end shows no crash."""
        if sys.platform != "win32":
            answers = select.poll()
            answers.register(self._process.stdout or 0, select.POLLIN)
            while not answers.poll(1000 * _LOOK_PERIOD_S):
                if self._process.poll() is not None:
                    raise EOFError

    def _kill(self) -> None:
        """With the helpers that it has started."""
        if sys.platform != "win32":
            with contextlib.suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()

    def _watch(self, patience_s: float, rows_done: NDArray[np.int64]) -> None:
        """It counts its looks and not the time, so a machine that slept has not hung."""
        last, still_s, period_s = None, 0.0, min(_LOOK_PERIOD_S, patience_s / 20)
        while not self._closed.wait(period_s):
            progress = (self._calls, int(rows_done[0]))
            last, still_s = (
                progress,
                still_s + period_s if progress == last and not self._idle else 0,
            )
            limit_s = patience_s * (1 if self._started else _STARTING_FACTOR)
            if still_s >= limit_s:
                self._hung_for_s = limit_s
                self._kill()
                return
            if still_s - period_s < _NOTICE_S <= still_s:
                step = self._step_from_s
                call = f"its step from {step[0] + progress[1] * step[1]:g} s" if step else "a call"
                print(
                    f"warning: {self.label} has been in {call} for {_NOTICE_S:g} s; "
                    f"it is stopped after {limit_s:g} s",
                    file=sys.stderr,
                )

    def _cause_of_death(self) -> str:
        status = self._process.wait()
        self._kill()
        names = {-each.value: each.name for each in signal.Signals}
        how = f"crashed ({names[status]})" if status in names else f"exited with status {status}"
        if self._hung_for_s:
            how = f"hung, and was stopped after {self._hung_for_s:g} s"
        said = [self._shared.said[0].decode(errors="replace"), self._echo_prints()]
        last_words = "; ".join(filter(None, said))
        return f"its code {how}" + (f"; its last message: {last_words}" if last_words else "")

    def _echo_prints(self) -> str:
        """Pass on to the terminal what the FMU has printed, and return the end of it."""
        if not os.fstat(self._prints.fileno()).st_size:
            return ""
        self._prints.seek(0)
        text = self._prints.read().decode(errors="replace")
        self._prints.seek(0)
        self._prints.truncate()
        lines = [line for line, _ in groupby(text.splitlines()) if line.strip()]  # no repeats
        print(*lines, sep="\n", file=sys.stderr)
        words = " ".join(lines[-_PRINTED_LINES:]).replace("|", " ").split()
        self._printed = " ".join(words)[-MAX_MESSAGE_CHARACTERS:]
        return self._printed


def _advancing(values: dict[str, float], done: int, sample_hz: float) -> _Stepping:
    return lambda first, count: ("advance", values, done + first, count, sample_hz)


class _DiedError(Exception):
    """The FMU's process has ended."""
