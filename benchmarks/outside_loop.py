"""A controller outside the emulator, over UDP: in lock-step, and by the wall clock."""

import contextlib
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Iterator

import numpy as np

from benchmarks.measuring import Result, ratios
from tests.needs import ROOT
from tests.processes import started

_SCENARIO = ROOT / "examples" / "outside_controller" / "scenario.toml"
_EXCHANGES, _ROUNDS = 5000, 5
_SAMPLE, _COMMAND = struct.Struct("<10d"), struct.Struct("<3d")  # the example's, and `command`
_BARE = """
import socket, sys
link = socket.socket(type=socket.SOCK_DGRAM)
link.connect(("127.0.0.1", int(sys.argv[1])))
while link.send(bytes(80)):
    link.recv(99)
"""


@contextlib.contextmanager
def _link() -> Iterator[tuple[socket.socket, str]]:
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.bind(("127.0.0.1", 0))
        link.settimeout(60)
        yield link, str(link.getsockname()[1])


def _emulator(port: str, *flags: object) -> contextlib.AbstractContextManager[object]:
    url = f"udp://127.0.0.1:{port}?extra=command"
    return started("emulate", _SCENARIO, url, "--set", "duration_s=inf", *flags)


def _exchange_s(link: socket.socket, *, numbered_by_time: bool) -> float:
    """The mean time of an exchange, with a peer that waits for each answer."""
    number, start_s = 0, 0.0
    while number <= _EXCHANGES:
        frame, peer = link.recvfrom(999)
        start_s = start_s or time.perf_counter()
        number = round(_SAMPLE.unpack(frame)[0] * 1e4) if numbered_by_time else number + 1
        link.sendto(_COMMAND.pack(number, 0.5, 0.5), peer)
    return (time.perf_counter() - start_s) / _EXCHANGES


def _lock_step_s() -> float:
    with _link() as (link, port), _emulator(port, "--lock-step"):
        return _exchange_s(link, numbered_by_time=True)


def _bare_s() -> float:
    with _link() as (link, port), subprocess.Popen([sys.executable, "-c", _BARE, port]) as peer:
        try:
            return _exchange_s(link, numbered_by_time=False)
        finally:
            peer.kill()


def _delays_s() -> list[float]:
    """From a sample until the answer to it acts. The plant's time is the wall clock's here."""
    delays_s: list[float] = []
    in_force = 0.0
    with _link() as (link, port), _emulator(port, "--samples-per-frame", 10):
        while len(delays_s) < _EXCHANGES:
            frame, peer = link.recvfrom(9999)
            first, *_, last = _SAMPLE.iter_unpack(frame)
            link.sendto(_COMMAND.pack(round(last[0] * 1e4), 0.5, 0.5), peer)
            if first[-1] != in_force:  # a command's number is that of its sample
                in_force = first[-1]
                delays_s.append(first[0] - (in_force + 1) / 1e4)
    return delays_s


def outside_loop() -> Iterator[Result]:
    ours_s, bare_s = zip(*((_lock_step_s(), _bare_s()) for _ in range(_ROUNDS)), strict=True)
    echo = (
        f"a bare UDP echo: {1 / np.median(bare_s):.0f} a second, {1e6 * np.median(bare_s):.0f} µs"
    )
    rates = [1 / each for each in ours_s]
    slower = np.median(ratios(list(ours_s), list(bare_s)))
    work = "An outside controller"
    yield Result(
        f"{work}, in lock-step", echo, rates, "a second", detail=f"{slower:.1f} times as long"
    )
    median_ms, p99_ms = np.percentile(_delays_s(), (50, 99)) * 1e3
    detail = f"99 % within {p99_ms:.1f} ms"
    yield Result(f"{work}, by the wall clock: delay", echo, [median_ms], "ms", detail=detail)
