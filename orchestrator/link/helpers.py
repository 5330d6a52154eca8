"""Start a broker, a node or a sweep's worker as a process that cannot outlive this one."""

import asyncio
import contextlib
import json
import queue
import subprocess
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fmus.processes import child_environment
from plant_models.errors import InputError, RunError

START_TIMEOUT_S = 300  # a node's first start compiles its filters
_POLL_S = 0.005
_PACKAGES = str(Path(__file__).parents[2])
# Not `-m`: the helper must find this very copy of the code, and no file of the working folder.
_PROGRAM = (
    "import sys; sys.argv[1] in sys.path or sys.path.insert(0, sys.argv[1]); "
    "from orchestrator.cli.helper_main import main; main()"
)


class Helper:
    def __init__(self, label: str, orders: dict[str, Any]) -> None:
        self._label = label
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM, _PACKAGES, f"mmc-hil {orders['role']}"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=child_environment(),
            # Ctrl-C is for the parent, which still needs its helpers while it closes the run.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._answers: queue.SimpleQueue[dict[str, Any] | None] = queue.SimpleQueue()
        threading.Thread(target=self._read, daemon=True).start()
        self.tell(json.dumps(orders | {"path": list(map(str, sys.path))}))

    def tell(self, line: str) -> None:
        assert self._process.stdin is not None
        with contextlib.suppress(OSError, ValueError):  # it has ended, and `answer` will say why
            self._process.stdin.write(line.encode() + b"\n")
            self._process.stdin.flush()

    def answer(self, timeout_s: float) -> dict[str, Any]:
        """Its next line. Raises its error, why it died, or `TimeoutError`."""
        try:
            answer = self._answers.get(timeout=timeout_s)
        except queue.Empty:
            raise TimeoutError from None
        if answer is None:
            self._answers.put(None)
            status = self._process.wait()
            how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
            raise RunError(f"{self._label} died: its process {how}")
        if "error" in answer:
            raise (InputError if answer["input"] else RunError)(answer["error"])
        return answer

    async def ready(self) -> dict[str, Any]:
        for _ in range(round(START_TIMEOUT_S / _POLL_S)):
            with contextlib.suppress(TimeoutError):
                return self.answer(0)
            await asyncio.sleep(_POLL_S)
        raise RunError(f"{self._label} did not start within {START_TIMEOUT_S} s")

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def check(self) -> None:
        """Raise if it has ended."""
        while not self.alive:
            try:
                self.answer(1)
            except TimeoutError:  # a process that it started still holds its pipe
                self._answers.put(None)

    def stop(self) -> None:
        """A helper keeps nothing, so it needs no warning."""
        self._process.kill()
        self._process.wait()
        assert self._process.stdin is not None
        with contextlib.suppress(OSError):
            self._process.stdin.close()

    def _read(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as lines:
            for line in lines:
                with contextlib.suppress(ValueError):  # a site's start-up script may print
                    self._answers.put(dict(json.loads(line)))
        self._answers.put(None)


def start_broker(port: int = 0) -> Helper:
    """Its `ready` gives the URL."""
    return Helper("the embedded broker", {"role": "broker", "port": port})


def start_node(name: str, estimators: Sequence[str], controllers: Sequence[str]) -> Helper:
    """It loads its filters, then waits to be told the broker's URL."""
    named = {"estimators": list(estimators), "controllers": list(controllers)}
    return Helper("the estimator node", {"role": "node", "name": name} | named)
