"""What every pump does, whatever carries the frames.

A thread would not do: it needs the interpreter's lock for each frame, so beside a busy thread it
gets 200 a second. And a process can still send the safe values when the run is killed.

Up its stdout go (time, events), where an event is (kind, time, sender, payload). Down its stdin
come (command, safe command, destination, expiry time). It ends at `None`, or when its stdin does.
"""

import contextlib
import marshal
import math
import os
import queue
import signal
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import IO, Any, NoReturn

Event = tuple[str, float, Any, Any]

IDLE_S = 0.005
RETRY_S = 0.1
UNSAFE_STATUS = 3
"""The exit status of a pump that could not send the safe values."""
_MAX_WAITING_BATCHES = 4096
_MAX_WAITING_BYTES = 2**26


def write_message(pipe: IO[bytes], message: Any) -> None:  # noqa: ANN401
    data = marshal.dumps(message)
    pipe.write(len(data).to_bytes(4, "little") + data)
    pipe.flush()


def read_message(pipe: IO[bytes]) -> Any:  # noqa: ANN401
    """Raises `EOFError` at the end of the pipe."""
    return marshal.loads(pipe.read(int.from_bytes(pipe.read(4), "little")))


class Pump(ABC):
    """Passes the rig's frames up to the run, and the run's commands on to the rig."""

    def __init__(self) -> None:
        self._batches: queue.Queue[tuple[float, list[Event], int]]
        self._batches = queue.Queue(_MAX_WAITING_BATCHES)
        self._bytes_in = self._bytes_out = 0

    @abstractmethod
    def open(self) -> None:
        """Raises `OSError` with the reason why it cannot."""

    @abstractmethod
    def receive(self) -> None:
        """Call `post` every few milliseconds, for ever."""

    @abstractmethod
    def send(self, frame: bytes, destination: Any, expires_s: float) -> None:  # noqa: ANN401
        """Never waits, and sends nothing after `expires_s`. Raises `OSError` if it cannot."""

    @abstractmethod
    def send_last(self, frame: bytes, destination: Any) -> None:  # noqa: ANN401
        """Take the time to make sure that it leaves, or raise `OSError`."""

    def post(self, drained_s: float, events: list[Event], size: int = 0) -> None:
        """All that came before `drained_s` is in these events or in earlier ones."""
        self._bytes_in += size
        self._batches.put((drained_s, events, size))
        while self._bytes_in - self._bytes_out > _MAX_WAITING_BYTES:
            time.sleep(IDLE_S)

    def forward(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                now_s, events, size = self._batches.get()
                write_message(sys.stdout.buffer, (now_s, events))
                self._bytes_out += size

    def send_commands(self, stall_s: float) -> None:
        """Until the run ends. A run that is silent for `stall_s` is suspended, or hangs."""
        inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threading.Thread(target=_read_commands, args=(inbox,), daemon=True).start()
        message = inbox.get()
        if message is None:
            return
        while message is not None:
            command, safe, destination, expires_s = message
            try:
                self.send(command, destination, expires_s)
            except OSError as error:
                with contextlib.suppress(queue.Full):
                    self._batches.put_nowait((0.0, [("unsent", 0.0, None, str(error))], 0))
            try:
                message = inbox.get(timeout=stall_s)
            except queue.Empty:
                message = safe, safe, destination, math.inf
        self.send_last(safe, destination)


def _read_commands(inbox: "queue.SimpleQueue[Any]") -> None:
    with contextlib.suppress(EOFError, OSError, ValueError):
        while message := read_message(sys.stdin.buffer):
            inbox.put(message)
    inbox.put(None)


def serve(make_pump: Callable[..., Pump]) -> NoReturn:
    """Be the pump's process. Its first answer is `None`, or why it cannot open."""
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"):  # it must outlive the run
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    status = 1
    try:
        stall_s, arguments = read_message(sys.stdin.buffer)
        pump = make_pump(*arguments)
        try:
            pump.open()
        except OSError as error:
            write_message(sys.stdout.buffer, error.strerror or str(error))
        else:
            write_message(sys.stdout.buffer, None)
            for work in (pump.receive, pump.forward):
                threading.Thread(target=work, daemon=True).start()
            pump.send_commands(stall_s)
        status = 0
    except OSError:
        status = UNSAFE_STATUS
    finally:
        os._exit(status)  # the other threads may be blocked in a write
