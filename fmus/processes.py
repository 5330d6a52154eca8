"""Let a child process end with the process that started it."""

import io
import os
import sys
import threading
import time
from collections.abc import Callable
from typing import BinaryIO

_PARENT = "MMC_HIL_PARENT"
_WATCH_PERIOD_S = 0.2


def child_environment() -> dict[str, str]:
    """It names this process, since on Windows a launcher stands between it and its child."""
    return os.environ | {_PARENT: str(os.getpid())}


def end_with_parent(tidy_up: Callable[[], object] = lambda: None) -> None:
    """A closed pipe does not show its end: a fork of the parent may still hold that open."""

    def watch(parent: int) -> None:
        if sys.platform == "win32":
            import _winapi

            try:
                handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent)
                _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
            except PermissionError:  # it cannot be watched, so the pipe must do
                return
            except OSError:  # it has ended already
                pass
        else:
            while os.getppid() == parent:
                time.sleep(_WATCH_PERIOD_S)
        tidy_up()
        os._exit(1)

    parent = int(os.environ.pop(_PARENT))
    if sys.platform != "win32" and os.getppid() != 1:
        parent = os.getppid()  # the interpreter may be behind a wrapper
    threading.Thread(target=watch, args=(parent,), daemon=True).start()


def take_pipes() -> tuple[io.FileIO, BinaryIO]:
    """Standard input and output, for the parent's calls alone. Prints go to standard error.

    On Windows, a read that waits on standard input itself would block the loading of libraries.
    """
    calls, answers = os.fdopen(os.dup(0), "rb", buffering=0), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    return calls, answers
