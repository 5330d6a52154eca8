"""Start a broker or a node as a process that cannot outlive this one."""

import asyncio
import contextlib
import json
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from plant_models.errors import InputError, RunError

_START_TIMEOUT_S = 300  # a node's first start compiles its filters
_POLL_S = 0.005
_PACKAGES = str(Path(__file__).parents[2])
# Not `-m`: the helper must find this very copy of the code, and no file of the working folder.
_PROGRAM = (
    "import sys; sys.argv[1] in sys.path or sys.path.insert(0, sys.argv[1]); "
    "from orchestrator.link.helper_main import main; main()"
)


class Helper:
    def __init__(self, label: str, orders: dict[str, Any]) -> None:
        self._label = label
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM, _PACKAGES, f"mmc-hil {orders['role']}"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            # Ctrl-C is for the parent, which still needs its helpers while it closes the run.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._answers: list[dict[str, Any]] = []
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()
        self.tell(json.dumps(orders))

    @property
    def pid(self) -> int:
        return self._process.pid

    def tell(self, line: str) -> None:
        assert self._process.stdin is not None
        with contextlib.suppress(OSError):  # it has ended, and `check` will say why
            self._process.stdin.write(line.encode() + b"\n")

    async def ready(self) -> dict[str, Any]:
        deadline_s = time.monotonic() + _START_TIMEOUT_S
        while not self._answers or "error" in self._answers[0]:
            self.check()
            if time.monotonic() > deadline_s:
                raise RunError(f"{self._label} did not start within {_START_TIMEOUT_S} s")
            await asyncio.sleep(_POLL_S)
        return self._answers[0]

    def check(self) -> None:
        """Raise if it has ended."""
        if (status := self._process.poll()) is None:
            return
        self._reader.join(timeout=1)
        for answer in self._answers:
            if "error" in answer:
                raise (InputError if answer["input"] else RunError)(answer["error"])
        how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
        raise RunError(f"{self._label} died: its process {how}")

    def stop(self) -> None:
        """A helper keeps nothing, so it needs no warning."""
        self._process.kill()
        self._process.wait()
        assert self._process.stdin is not None
        self._process.stdin.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _read(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as lines:
            for line in lines:
                with contextlib.suppress(ValueError):  # a site's start-up script may print
                    self._answers.append(dict(json.loads(line)))


def start_broker(port: int = 0) -> Helper:
    """Its `ready` gives the URL."""
    return Helper("the embedded broker", {"role": "broker", "port": port})


def start_node(name: str, estimators: Sequence[str], controllers: Sequence[str]) -> Helper:
    """It loads its filters, then waits to be told the broker's URL."""
    orders = {"role": "node", "name": name, "path": sys.path}
    named = {"estimators": list(estimators), "controllers": list(controllers)}
    return Helper("the estimator node", orders | named)
