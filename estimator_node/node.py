"""The estimator node: serves any number of runs, one after another or at once."""

import asyncio
import functools
import json
import logging
import os
import re
import socket
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable

import aiomqtt

from estimator_node.estimator_calls import is_built_in
from estimator_node.flat_records import time_of_day
from estimator_node.job import Catalogue, warmed_job
from estimator_node.mqtt.address import BrokerAddress
from estimator_node.mqtt.connection import Connection
from estimator_node.node_log import log_event
from estimator_node.protocol.frames import Kind, MalformedError, Message, OtherVersionError, decode
from estimator_node.protocol.node_choice import INSTANCE
from estimator_node.protocol.parts import Joiner
from estimator_node.protocol.topics import Channel, checked_node_name, node_status_topic, topic
from estimator_node.served_run import Outlet, ServedRun
from estimator_node.settings import JobSettings
from plant_models.errors import InputError, RunError
from plant_models.parameters import Converter, Modulation

MAX_RUNS = 64
ABANDONED_AFTER_S = 60.0
"""Freeing a run loses nothing: if its orchestrator returns, it resumes from a checkpoint."""
_ACTIVE_WITHIN_S = 2.0
_TIDY_PERIOD_S = 0.25
_UNREADABLE_FRAMES = 5  # before a run that could not be opened is refused; chance damages fewer
_STATUS_PERIOD_S = 2.0
"""It is repeated, since a restarted broker has lost it, and the will of an earlier connection or of
a namesake may have replaced it."""
_PARTING_S = 0.1  # the embedded broker drops a message that a disconnection follows at once


class Node:
    """Listens under its name, and hands each frame to the run that it belongs to.

    A `service` outlives its runs: it waits for its broker, which retains its status.
    """

    def __init__(
        self,
        broker: BrokerAddress,
        name: str,
        catalogue: Catalogue,
        abandoned_after_s: float = ABANDONED_AFTER_S,
        *,
        service: bool = False,
    ) -> None:
        self.name, self._catalogue = checked_node_name(name), catalogue
        self.instance = f"{socket.gethostname():.32}:{os.getpid()}:{uuid.uuid4().hex[:4]}"
        """Tells this node from others of its name, and tells a user where to find it."""
        self._abandoned_after_s = abandoned_after_s
        self.runs: dict[str, ServedRun] = {}
        self._closed: deque[str] = deque(maxlen=256)  # a late copy of OPEN must not revive them
        self._joiner = Joiner()
        self.malformed = 0
        self._malformed_for = ""
        self._unreadable_runs: deque[str] = deque(maxlen=256)  # one entry for each bad frame
        self._service, self._started_at = service, time_of_day()
        self._connection = Connection(
            broker,
            [topic("requests", name)],
            self._receive,
            on_change=lambda text: log_event("broker", text, logging.WARNING),
            patient=service,
            will=aiomqtt.Will(node_status_topic(name), self._status("lost"), retain=service),
        )

    async def serve(self, on_connected: Callable[[], object] = lambda: None) -> None:
        """Until cancelled, or until the broker refuses us."""
        async with self._connection.kept_up():
            on_connected()
            try:
                raise await self._keep_tidy()
            finally:
                self._announce("stopped")
                await asyncio.sleep(_PARTING_S)

    async def _keep_tidy(self) -> RunError:
        reported, status_due_s = 0, 0.0
        while self._connection.failure is None:
            if time.monotonic() >= status_due_s and not self._connection.trouble:
                status_due_s = time.monotonic() + _STATUS_PERIOD_S
                self._announce("online")
            await asyncio.sleep(_TIDY_PERIOD_S)
            self._free_idle(self._abandoned_after_s)
            if self.malformed > 2 * reported:  # ever more rarely, so a flood fills no log
                reported, why = self.malformed, self._malformed_for
                text = f"dropped {reported} malformed messages so far; the last: {why}"
                log_event("malformed", text, logging.WARNING)
        return self._connection.failure

    def _status(self, state: str) -> bytes:
        """It has no time of day, since a will is written long before it is sent."""
        online = state == "online"
        names = {"record": "node", "node": self.name, "instance": self.instance}
        facts = {"state": state, "online": int(online), "runs": len(self.runs) * online}
        return json.dumps(names | facts | {"started_at": self._started_at}).encode()

    def _announce(self, state: str) -> None:
        status = self._status(state)
        self._connection.send(node_status_topic(self.name), status, retain=self._service)

    def _receive(self, on_topic: str, payload: bytes) -> None:
        run = on_topic.rpartition("/")[2]
        try:
            message = decode(payload)
            if message.run != run:
                raise MalformedError("it came on another run's topic")
            if whole := self._joiner.take(message):
                self._dispatch(whole)
        except MalformedError as error:
            self._drop(run, error)

    def _dispatch(self, message: Message) -> None:
        run, kind = message.run, message.kind
        if message.fields.get(INSTANCE, self.instance) != self.instance and run in self.runs:
            self._free(run, "moved", " to another node of this name")
        served = self.runs.get(run)
        if kind is Kind.CLOSE:
            if served:
                self._closed.append(run)
                self._free(run, "closed")
        elif kind is Kind.OPEN and (not served or served.inbox.done < message.sequence):
            ours = message.fields.get(INSTANCE, self.instance) == self.instance
            if ours and run not in self._closed:
                self._open(message)
        elif served:
            served.receive(message)
        elif kind is Kind.PING:
            self._publish(run, "replies", self._outlet(run).state(message, {"done": None}))

    def _open(self, opening: Message) -> None:
        run, outlet = opening.run, self._outlet(opening.run)
        try:
            served = ServedRun(opening, self._catalogue, outlet)
            if run in self.runs:
                self._free(run, "replaced", " by a later checkpoint")
            if len(self.runs) >= MAX_RUNS:
                self._free_idle(_ACTIVE_WITHIN_S)
            if len(self.runs) >= MAX_RUNS:
                raise RunError(f"it already serves its limit of {MAX_RUNS} runs")
        except (InputError, RunError) as error:
            if isinstance(error, InputError):
                self.malformed, self._malformed_for = self.malformed + 1, str(error)
            else:
                log_event("run", f"run {run} refused: {error}", run=run, state="refused")
            outlet.publish("replies", outlet.refusal(error))
            return
        self.runs[run] = served
        state = "resumed" if opening.sequence else "opened"
        log_event("run", f"run {run} {state}", run=run, state=state)

    def _drop(self, run: str, error: MalformedError) -> None:
        """Count a bad frame, and let its sender know why it gets no answer."""
        self.malformed, self._malformed_for = self.malformed + 1, f"{error!s:.200}"
        if served := self.runs.get(run):  # a stray frame must not end a run that is going
            served.dropped_for = self._malformed_for
        elif re.fullmatch("[0-9a-f]{32}", run):
            self._unreadable_runs.append(run)
            hopeless = self._unreadable_runs.count(run) >= _UNREADABLE_FRAMES
            if hopeless or isinstance(error, OtherVersionError):
                reason = RunError(f"the node cannot read what it is sent: {self._malformed_for}")
                self._publish(run, "replies", self._outlet(run).refusal(reason))

    def _free_idle(self, idle_s: float) -> None:
        before_s = time.monotonic() - idle_s
        for run in [run for run, served in self.runs.items() if served.heard_s < before_s]:
            self._free(run, "abandoned")

    def _free(self, run: str, state: str, detail: str = "") -> None:
        self.runs.pop(run).closed = True
        self._joiner.forget(run)
        log_event("run", f"run {run} {state}{detail}", run=run, state=state)

    def _outlet(self, run: str) -> Outlet:
        return Outlet(self.name, self.instance, run, functools.partial(self._publish, run))

    def _publish(self, run: str, channel: Channel, payload: bytes) -> None:
        # Nobody asks again for a lost alarm, so the broker acknowledges those.
        self._connection.send(topic(channel, self.name, run), payload, qos=int(channel == "alarms"))


def warm_up(catalogue: Catalogue, estimators: Iterable[str]) -> None:
    """Load or compile our own kernels before any run asks for them."""
    ours = [name for name in estimators if is_built_in(catalogue.estimators.load(name))]
    if not ours:
        return
    converter = Converter(
        modules=2, dc_link_v=100, capacitance_f=1e-3, arm_inductance_h=1e-3, clamp_inductance_h=1e-5
    )
    settings = JobSettings(
        sample_hz=10_000,
        arms=["upper"],
        converter=converter,
        modulation=Modulation(carrier_hz=1000, output_hz=50, index=0.9),
        estimators={name: {} for name in ours},
    )
    warmed_job(settings, catalogue)
