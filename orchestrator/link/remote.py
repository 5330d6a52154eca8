"""A node behind an MQTT broker, with a deadline on every wait."""

import asyncio
import contextlib
import json
import time
from collections import deque
from collections.abc import AsyncIterator, Mapping, Sequence
from typing import Any

from estimator_node.mqtt.address import BrokerAddress
from estimator_node.mqtt.connection import Connection
from estimator_node.protocol.frames import (
    Arrays,
    Kind,
    MalformedError,
    Message,
    OtherVersionError,
    decode,
    encode,
)
from estimator_node.protocol.node_choice import UNNAMED
from estimator_node.protocol.parts import Joiner, payload_limit, split
from estimator_node.protocol.payloads import FIRST_SIGNALS
from estimator_node.protocol.sender import Sender
from estimator_node.protocol.thinning import EVERY, thinned_reply
from estimator_node.protocol.topics import topic
from estimator_node.settings import JobSettings
from orchestrator.link.base import NodeLink, Reply
from orchestrator.link.diagnosis import Traffic, lasting_cause
from orchestrator.link.helpers import Helper
from orchestrator.link.history import MEMORY_BYTES, History
from orchestrator.scenario.link_keys import Link
from plant_models.errors import InputError, RunError

_TICK_S = 0.02
_LONGEST_TICK_S = 0.5  # time for which our own loop stood still is not the node's fault
_CHECKPOINT_PERIOD_S = 1.0
_MAX_REPLAY_BYTES = 10**9  # of answered requests; a day at 10 kHz would take 40 GB
_MUCH_HISTORY_BYTES = 2 * _MAX_REPLAY_BYTES
_OLDER = "it is of an older release; update it"


class RemoteLink(NodeLink):
    """Joins the protocol's `Sender` to a connection and a clock.

    `helpers` are the processes that the run itself started. A `patient` link waits longer for a
    node that has gone, since a live rig's samples cannot be taken again.
    """

    def __init__(
        self,
        broker: BrokerAddress,
        node: str,
        run: str,
        job: JobSettings,
        limits: Link,
        helpers: Sequence[Helper] = (),
        *,
        patient: bool = False,
    ) -> None:
        super().__init__()
        self._node, self._run, self._job, self._limits = node, run, job, limits
        self._helpers, self._patient = helpers, patient
        self._requests = topic("requests", node, run)
        self._history, self._joiner = History(), Joiner()
        self._traffic = Traffic(payload_limit(limits.max_message_bytes))
        # A key goes on the wire only when it is used, so an older node serves an older scenario.
        table = job.model_dump(exclude_defaults=True)
        self._sender = Sender(
            run, table, limits.blocks_in_flight, self._history, limits.max_message_bytes
        )
        self._connection = Connection(
            broker, [topic("replies", node, run)], self._receive, timeout_s=limits.connect_timeout_s
        )
        self._unanswered: deque[tuple[int, int]] = deque()  # each request's samples and bytes
        self._answered_samples = 0
        self._samples_since_checkpoint = self._bytes_since_checkpoint = 0
        self._replay_bytes = 0  # what a restarted node would have to compute again
        self._signals = set(FIRST_SIGNALS)  # those that the node takes
        self._withheld: set[str] = set()
        self._warnings: dict[str, None] = {}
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
        if not self._signals.issuperset(arrays):
            arrays = self._those_that_the_node_takes(arrays)
        samples = len(arrays["v_arm"]) if arrays else 0
        self._samples_since_checkpoint += samples
        due = self._samples_since_checkpoint >= _CHECKPOINT_PERIOD_S * self._job.sample_hz
        due = due or self._bytes_since_checkpoint >= MEMORY_BYTES // 2
        fields: dict[str, Any] = {"checkpoint": True} if due else {}
        if self._every > 1:
            fields[EVERY] = self._every
        frame_bytes = self._sender.submit(kind, fields, arrays)
        self._transmit()
        self._unanswered.append((samples, frame_bytes))
        self._bytes_since_checkpoint += frame_bytes
        if due:
            self._samples_since_checkpoint = self._bytes_since_checkpoint = 0

    async def wait(self) -> None:
        if not (self._replies or self._failure):
            self._woken = asyncio.get_running_loop().create_future()
            await self._woken

    def announce(self, status: Mapping[str, Any]) -> None:
        content = {"node": self._node, "run": self._run, **status}
        self._connection.send(topic("status", self._node, self._run), json.dumps(content).encode())

    def counters(self) -> dict[str, int]:
        return {
            "resent": self._sender.resent,
            "resumed": self._sender.resumed,
            "reconnects": self._connection.reconnects,
            "dropped": self._connection.dropped,
            "malformed": self._traffic.malformed,
        }

    def warnings(self) -> list[str]:
        nodes = self._sender.nodes
        for other in nodes.namesakes:
            if not any(f"ignores {_described(other)}" in each for each in self._warnings):
                self._warn(
                    f"is the name of two nodes: the run keeps to {_described(nodes.chosen)} and "
                    f"ignores {_described(other)}; stop one, or give it another --name"
                )
        if self._history.disk_bytes > _MUCH_HISTORY_BYTES:
            self._warn(
                f"is so far behind that over {_MUCH_HISTORY_BYTES / 1e9:g} GB of samples wait for "
                "it in the temporary folder, which storage.keep_s does not limit"
            )
        return list(self._warnings)

    def _warn(self, text: str) -> None:
        self._warnings[f"node {self._node!r} {text}"] = None

    def _those_that_the_node_takes(self, arrays: Arrays) -> Arrays:
        for name in arrays.keys() - self._signals - self._withheld:
            self._withheld.add(name)
            self._warn(f"estimates without the signal {name}, which it does not take: {_OLDER}")
        return {name: array for name, array in arrays.items() if name in self._signals}

    def _transmit(self) -> None:
        for frame in self._sender.outgoing():
            for payload in split(frame, self._run, self._traffic.max_payload_bytes):
                self._connection.send(self._requests, payload)

    def _receive(self, _topic: str, payload: bytes) -> None:
        if self._failure:
            return
        arrived_s, traffic = time.perf_counter(), self._traffic
        traffic.largest_reply_bytes = max(traffic.largest_reply_bytes, len(payload))
        try:
            message = decode(payload)
            if message.run != self._run:
                raise MalformedError("it belongs to another run")
            if whole := self._joiner.take(message):
                for reply in self._sender.receive(whole):
                    self._accept(Reply(reply, arrived_s))
                self._transmit()
        except MalformedError as error:
            traffic.malformed, traffic.malformed_for = traffic.malformed + 1, str(error)
            if isinstance(error, OtherVersionError) and not self._sender.heard:
                self._fail(RunError(f"{self._where()}: its answer cannot be read: {error}"))
        except (InputError, RunError) as error:  # this is a callback: the run loop must raise it
            self._fail(type(error)(f"{self._where()}: {error}"))
        except Exception as error:
            self._fail(error)

    def _accept(self, reply: Reply) -> None:
        kind, fields = reply.message.kind, reply.message.fields
        older = self._sender.nodes.chosen == UNNAMED
        if kind is Kind.REFUSAL:
            reason = str(fields.get("reason"))
            if older and reason.startswith("the node cannot read job."):
                reason += f"; {_OLDER}"
            raise (InputError if fields.get("input") else RunError)(reason)
        if kind is Kind.HEALTH:
            if older and self._limits.max_message_bytes:
                raise InputError(f"it cannot keep to link.max_message_bytes: {_OLDER}")
            self._signals |= set(map(str, fields.get("signals", ())))
            if self._job.converter.has_full_bridges and "levels" not in self._signals:
                raise InputError(f"it knows no full bridges (converter.bridge): {_OLDER}")
        samples, frame_bytes = self._unanswered.popleft()
        # An older node ignores the field that asks for it, and sends every sample's estimates.
        message = thinned_reply(reply.message, self._answered_samples, self._every)
        self._answered_samples += samples
        self._replay_bytes = 0 if fields.get("checkpoint") else self._replay_bytes + frame_bytes
        if self._replay_bytes > _MAX_REPLAY_BYTES:
            self._sender.forget_answered()
            self._warn(
                f"gave no checkpoint in {_MAX_REPLAY_BYTES / 1e9:g} GB of samples, so a restart of "
                "it will now end the run: an estimator or controller has no state(), or too large "
                "a one"
            )
        traffic = self._traffic
        traffic.largest_request_bytes = max(
            traffic.largest_request_bytes, traffic.payload_bytes(frame_bytes)
        )
        traffic.malformed_for = None
        self._replies.append(Reply(message, reply.arrived_s))
        self._wake()

    async def _watch(self) -> None:
        last_s = time.perf_counter()
        try:
            while True:
                await asyncio.sleep(_TICK_S)
                now_s = time.perf_counter()
                self._sender.tick(min(now_s - last_s, _LONGEST_TICK_S))
                last_s = now_s
                self._transmit()
                self._check_helpers()
                self._check_deadlines()
        except Exception as error:
            self._fail(error)

    def _check_helpers(self) -> None:
        try:
            for helper in self._helpers:
                helper.check()
            if self._connection.failure:
                raise self._connection.failure
        except RunError as error:
            raise RunError(f"{error} (at sample {self._answered_samples})") from error

    def _check_deadlines(self) -> None:
        sender, limits = self._sender, self._limits
        key = "slow_timeout_s" if self._patient and sender.answered else "dead_timeout_s"
        if sender.silent_s > (limit_s := getattr(limits, key)):
            waited = f"for link.{key} = {limit_s:g} s"
            if (wrong := self._traffic.malformed_for) and not self._connection.trouble:
                raise RunError(f"{self._where()} gave no answer that can be read {waited}: {wrong}")
            raise RunError(f"{self._where()} gave no sign of life {waited}: {self._why_silent()}")
        if cause := lasting_cause(sender.missing, sender.stalled_s, self._traffic):
            raise RunError(f"{self._where()}: {cause}")
        if sender.stalled_s > limits.slow_timeout_s:
            state = "alive, but messages are lost" if sender.missing else "alive but slow"
            raise RunError(
                f"{self._where()} is {state}: it answers pings, yet gave no estimates for "
                f"link.slow_timeout_s = {limits.slow_timeout_s:g} s"
            )

    def _why_silent(self) -> str:
        if self._connection.trouble:
            return self._connection.trouble
        if self._sender.nodes.namesakes:
            return "it is dead or cut off, and a run does not change to another node of its name"
        if self._sender.heard:
            return "it is dead or cut off"
        return f"is it running on {self._connection.address}, and may we publish there?"

    def _where(self) -> str:
        at = f" at sample {self._answered_samples}" if self._sender.answered else ""
        return f"node {self._node!r}{at}"

    def _fail(self, error: Exception) -> None:
        self._failure = self._failure or error
        self._wake()

    def _wake(self) -> None:
        if self._woken and not self._woken.done():
            self._woken.set_result(None)


def _described(instance: str | None) -> str:
    return instance or "one of an older release"
