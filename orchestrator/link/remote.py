"""A node behind an MQTT broker, with a deadline on every wait."""

import asyncio
import contextlib
import json
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Mapping
from typing import Any

from estimator_node.mqtt.address import BrokerAddress
from estimator_node.mqtt.connection import Connection
from estimator_node.protocol.frames import Arrays, Kind, MalformedError, Message, decode, encode
from estimator_node.protocol.sender import Sender
from estimator_node.protocol.topics import topic
from estimator_node.settings import JobSettings
from orchestrator.link.base import NodeLink
from orchestrator.link.history import MEMORY_BYTES, History
from orchestrator.scenario.sections import Link
from plant_models.errors import InputError, RunError

_TICK_S = 0.02
_LONGEST_TICK_S = 0.5  # time for which our own loop stood still is not the node's fault
_CHECKPOINT_PERIOD_S = 1.0


class RemoteLink(NodeLink):
    def __init__(
        self,
        broker: BrokerAddress,
        node: str,
        run: str,
        job: JobSettings,
        limits: Link,
        check_helpers: Callable[[], None] = lambda: None,
    ) -> None:
        self._node, self._run, self._job, self._limits = node, run, job, limits
        self._check_helpers = check_helpers
        self._requests = topic("requests", node, run)
        self._history = History()
        self._sender = Sender(run, job.model_dump(), limits.blocks_in_flight, self._history)
        self._connection = Connection(
            broker, [topic("replies", node, run)], self._receive, timeout_s=limits.connect_timeout_s
        )
        self._sizes: deque[int] = deque()  # samples in each request that is still unanswered
        self._answered_samples = 0
        self._samples_since_checkpoint = self._bytes_since_checkpoint = 0
        self._malformed = 0
        self._failure: Exception | None = None
        self._woken: asyncio.Future[None] | None = None

    @contextlib.asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        with contextlib.closing(self._history):
            async with self._connection.kept_up():
                watcher = asyncio.create_task(self._watch())
                try:
                    yield
                finally:
                    watcher.cancel()
                    self._connection.send(self._requests, encode(Message(Kind.CLOSE, self._run)))

    def submit(self, kind: Kind, arrays: Arrays) -> None:
        self._sizes.append(len(arrays["v_arm"]) if arrays else 0)
        self._samples_since_checkpoint += self._sizes[-1]
        self._bytes_since_checkpoint += sum(array.nbytes for array in arrays.values())
        due = self._samples_since_checkpoint >= _CHECKPOINT_PERIOD_S * self._job.sample_hz
        due = due or self._bytes_since_checkpoint >= MEMORY_BYTES // 2
        if due:
            self._samples_since_checkpoint = self._bytes_since_checkpoint = 0
        self._sender.submit(kind, {"checkpoint": True} if due else {}, arrays)
        self._transmit()

    @property
    def owed(self) -> int:
        return len(self._sizes)

    async def wait(self) -> None:
        self.check()
        self._woken = asyncio.get_running_loop().create_future()
        await self._woken
        self.check()

    def check(self) -> None:
        if self._failure:
            raise self._failure

    def announce(self, status: Mapping[str, Any]) -> None:
        content = {"node": self._node, "run": self._run, **status}
        self._connection.send(topic("status", self._node, self._run), json.dumps(content).encode())

    def counters(self) -> dict[str, int]:
        return {
            "resent": self._sender.resent,
            "resumed": self._sender.resumed,
            "reconnects": self._connection.reconnects,
            "dropped": self._connection.dropped,
            "malformed": self._malformed,
        }

    def _transmit(self) -> None:
        for frame in self._sender.outgoing():
            self._connection.send(self._requests, frame)

    def _receive(self, _topic: str, payload: bytes) -> None:
        if self._failure:
            return
        try:
            message = decode(payload)
            if message.run != self._run:
                raise MalformedError("it belongs to another run")
            if message.kind is Kind.REFUSAL:
                kind = InputError if message.fields.get("input") else RunError
                raise kind(f"{self._where()}: {message.fields.get('reason')}")
            replies = self._sender.receive(message)
            self._transmit()
            for reply in replies:
                self._answered_samples += self._sizes.popleft()
                self.on_reply(reply)
            if replies:
                self._wake()
        except MalformedError:
            self._malformed += 1
        except Exception as error:  # this is a callback: the run loop must raise it
            self._fail(error)

    async def _watch(self) -> None:
        last_s = time.monotonic()
        try:
            while True:
                await asyncio.sleep(_TICK_S)
                now_s = time.monotonic()
                self._sender.tick(min(now_s - last_s, _LONGEST_TICK_S))
                last_s = now_s
                self._transmit()
                self._check_deadlines()
        except Exception as error:
            self._fail(error)

    def _check_deadlines(self) -> None:
        sender, limits, connection = self._sender, self._limits, self._connection
        try:
            self._check_helpers()
            if connection.failure:
                raise connection.failure
        except RunError as error:
            raise RunError(f"{error} (at sample {self._answered_samples})") from error
        key = "slow_timeout_s" if self.patient and sender.heard else "dead_timeout_s"
        if sender.silent_s > getattr(limits, key):
            if connection.trouble:
                cause = connection.trouble
            elif sender.heard:
                cause = "it is dead or cut off"
            else:
                cause = f"is it running on {connection.address}, and may we publish there?"
            raise RunError(
                f"{self._where()} gave no sign of life for link.{key} = "
                f"{getattr(limits, key):g} s: {cause}"
            )
        if sender.stalled_s > limits.slow_timeout_s:
            raise RunError(
                f"{self._where()} is alive but slow: it answers pings, yet gave no estimates for "
                f"link.slow_timeout_s = {limits.slow_timeout_s:g} s"
            )

    def _where(self) -> str:
        at = f" at sample {self._answered_samples}" if self._sender.answered else ""
        return f"node {self._node!r}{at}"

    def _fail(self, error: Exception) -> None:
        self._failure = self._failure or error
        self._wake()

    def _wake(self) -> None:
        if self._woken and not self._woken.done():
            self._woken.set_result(None)
