"""The run's handle on a pump's process."""

import contextlib
import os
import select
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

from orchestrator.plants.rig.transport.pumps.base import read_message, write_message

_CLOSE_TIMEOUT_S = 5.0
_FROZEN_S = 1.0
_PACKAGES = str(Path(__file__).parents[5])
# Not `-m`: the pump must find this very copy of the code, and no file of the working folder.
_PROGRAM = (
    "import runpy, sys; sys.path[:] = sys.argv[2:]; "
    "runpy.run_module(sys.argv[1], run_name='__main__')"
)


def _has_room(pipe: IO[bytes]) -> bool:
    watcher = select.poll()  # not `select`, which fails in a process with many open files
    watcher.register(pipe, select.POLLOUT)
    return bool(watcher.poll(_FROZEN_S * 1000))


class PumpProcess:
    """Starts the module `kind` of this package. `EOFError` means that the pump has ended."""

    def __init__(self, kind: str, pass_fds: Sequence[int] = ()) -> None:
        path = [_PACKAGES, *filter(None, map(str, sys.path))]
        self._process = subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", _PROGRAM, f"{__package__}.{kind}", *path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=2**20,
            pass_fds=pass_fds,
            # Outside the run's group, it survives `kill -9 %1` and Ctrl-\, and Ctrl-Z passes it by.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        assert self._process.stdin is not None
        assert self._process.stdout is not None
        self._down, self._up = self._process.stdin, self._process.stdout

    def open(self, stall_s: float, arguments: tuple[Any, ...]) -> str | None:
        """Give the pump's class its arguments. Returns why it cannot open, if so."""
        self.send((stall_s, arguments))
        refusal: str | None = self.receive()
        return refusal

    def send(self, message: object) -> None:
        with contextlib.suppress(OSError, ValueError):  # `receive` reports a dead pump
            if os.name == "posix" and not _has_room(self._down):
                self._process.kill()  # it is frozen, and would freeze the run too
            write_message(self._down, message)

    def wait(self) -> int:
        """Its exit status. It is killed if it does not end by itself."""
        try:
            return self._process.wait(_CLOSE_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            self._process.kill()
            return self._process.wait()

    def close(self) -> None:
        self.send(None)  # a forked child may hold the pipe open
        with contextlib.suppress(OSError):
            self._down.close()
        self.wait()
        self._up.close()

    def receive(self) -> Any:  # noqa: ANN401
        """Once it is open: a time, and the events up to then."""
        try:
            return read_message(self._up)
        except (OSError, ValueError) as error:
            raise EOFError from error
