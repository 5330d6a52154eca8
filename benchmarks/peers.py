"""Lock-step exchanges through the peers. Run as a program, it is their far end."""

import contextlib
import random
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

from benchmarks import lean_job
from tests.processes import free_port

LOOPBACK = "127.0.0.1"


def _far_end(*arguments: object) -> "subprocess.Popen[bytes]":
    return subprocess.Popen([sys.executable, "-m", "benchmarks.peers", *map(str, arguments)])


def tcp_seconds(exchanges: int, request_bytes: int, reply_bytes: int) -> float:
    with (
        socket.create_server((LOOPBACK, 0)) as server,
        _far_end("tcp", server.getsockname()[1], request_bytes, reply_bytes),
        server.accept()[0] as link,
    ):
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        request, start_s = bytes(request_bytes), time.perf_counter()
        for _ in range(exchanges):
            link.sendall(request)
            assert len(link.recv(reply_bytes, socket.MSG_WAITALL)) == reply_bytes
        return time.perf_counter() - start_s


def _tcp_echo(port: int, request_bytes: int, reply_bytes: int) -> None:
    with socket.create_connection((LOOPBACK, port)) as link:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while link.recv(request_bytes, socket.MSG_WAITALL):
            link.sendall(bytes(reply_bytes))


def _federate(
    name: str, other: str, port: int, exchanges: int, answer: Callable[[bytes], bytes]
) -> float:
    """The node waits for the plant's value of the same step, and the plant for the last.

    Each publishes the step's number, and then its `answer` to what it heard.
    """
    import helics

    info = helics.helicsCreateFederateInfo()
    helics.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
    address = (
        f"--broker_address=tcp://{LOOPBACK} --brokerport={port} --local_interface=tcp://{LOOPBACK}"
    )
    helics.helicsFederateInfoSetCoreInitString(info, f"--federates=1 --loglevel=error {address}")
    helics.helicsFederateInfoSetTimeProperty(info, helics.HELICS_PROPERTY_TIME_PERIOD, 1)
    waits = helics.HELICS_FLAG_WAIT_FOR_CURRENT_TIME_UPDATE
    helics.helicsFederateInfoSetFlagOption(info, waits, name == "node")
    federate = helics.helicsCreateValueFederate(name, info)
    out = helics.helicsFederateRegisterGlobalPublication(
        federate, name, helics.HELICS_DATA_TYPE_RAW
    )
    into = helics.helicsFederateRegisterSubscription(federate, other)
    helics.helicsFederateEnterExecutingMode(federate)
    start_s = time.perf_counter()
    for step in range(1, exchanges + 1):
        helics.helicsFederateRequestTime(federate, step)
        heard = helics.helicsInputGetBytes(into)
        assert step == 1 or int.from_bytes(heard[:4]) == step - (name == "plant")
        helics.helicsPublicationPublishBytes(out, step.to_bytes(4) + answer(heard[4:]))
    seconds = time.perf_counter() - start_s
    helics.helicsFederateDisconnect(federate)
    return seconds


def helics_seconds(exchanges: int, request_bytes: int, reply_bytes: int) -> float:
    """With a far end that echoes."""
    return _helics_seconds(exchanges, bytes(request_bytes - 4), "helics", reply_bytes)


def helics_filtering_seconds(exchanges: int) -> float:
    """With our filter at the far end, on bare arrays: no header, checksum or check."""
    return _helics_seconds(exchanges, lean_job.packed_samples(), "helics-filtering")


def _quiet_ports() -> int:
    """HELICS also binds the next few ports, so they must lie below those of outgoing sockets."""
    return random.randrange(20_000, 30_000)


def _helics_seconds(exchanges: int, request: bytes, role: str, *further: object) -> float:
    import helics

    port = _quiet_ports()
    options = f"--federates=2 --loglevel=error --port={port} --local_interface=tcp://{LOOPBACK}"
    broker = helics.helicsCreateBroker("zmq", "", options)
    with _far_end(role, port, exchanges, *further):
        seconds = _federate("plant", "node", port, exchanges, lambda _: request)
    helics.helicsBrokerWaitForDisconnect(broker, 5000)
    return seconds


def mosaik_seconds(exchanges: int, request_bytes: int, reply_bytes: int) -> float:
    import mosaik

    remote: Any = {"cmd": "%(python)s -m benchmarks.peers mosaik %(addr)s -l warning"}
    settings: Any = {"addr": (LOOPBACK, free_port())}
    with mosaik.World(
        {"Echo": remote}, settings, skip_greetings=True, configure_logging=False
    ) as world:
        plant, node = (world.start("Echo").Echo(size=size) for size in (request_bytes, reply_bytes))
        world.connect(plant, node, ("out", "into"))
        world.connect(node, plant, ("out", "into"), time_shifted=True, initial_data={"out": ""})
        start_s = time.perf_counter()
        world.run(until=exchanges, print_progress=False)
        return time.perf_counter() - start_s


def _mosaik_echo() -> None:
    import mosaik_api_v3

    class Echo(mosaik_api_v3.Simulator):
        def __init__(self) -> None:
            model = {"public": True, "params": ["size"], "attrs": ["into", "out"]}
            super().__init__({"type": "time-based", "models": {"Echo": model}})

        def create(self, num: int, model: str, size: int) -> list[dict[str, str]]:
            self.payload = "x" * size
            return [{"eid": "echo", "type": model}]

        def step(self, time: int, inputs: object, max_advance: int) -> int:
            return time + 1

        def get_data(self, outputs: object) -> dict[str, dict[str, str]]:
            return {"echo": {"out": self.payload}}

    mosaik_api_v3.start_simulation(Echo())


if __name__ == "__main__":
    role = sys.argv.pop(1)
    if role == "tcp":
        with contextlib.suppress(ConnectionError):
            _tcp_echo(*map(int, sys.argv[1:]))
    elif role == "helics":
        port, exchanges, reply_bytes = map(int, sys.argv[1:])
        _federate("node", "plant", port, exchanges, lambda _: bytes(reply_bytes - 4))
    elif role == "helics-filtering":
        _federate("node", "plant", *map(int, sys.argv[1:]), lean_job.bare_filter())
    else:
        _mosaik_echo()
