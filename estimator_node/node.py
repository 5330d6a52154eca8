"""The estimator node: serves any number of runs, one after another or at once."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Iterable

from estimator_node.job import Catalogue, is_built_in, warmed_job
from estimator_node.mqtt.address import BrokerAddress
from estimator_node.mqtt.connection import Connection
from estimator_node.protocol.frames import Kind, MalformedError, Message, decode, encode
from estimator_node.protocol.topics import Channel, checked_node_name, topic
from estimator_node.served_run import ServedRun, refusal
from estimator_node.settings import JobSettings
from plant_models.errors import InputError, RunError
from plant_models.parameters import Converter, Modulation

MAX_RUNS = 64
ABANDONED_AFTER_S = 60.0
"""Freeing a run loses nothing: if its orchestrator returns, it resumes from a checkpoint."""
_ACTIVE_WITHIN_S = 2.0
_TIDY_PERIOD_S = 0.25

log = logging.getLogger("mmc-hil.node")


class Node:
    def __init__(
        self,
        broker: BrokerAddress,
        name: str,
        catalogue: Catalogue,
        abandoned_after_s: float = ABANDONED_AFTER_S,
    ) -> None:
        self.name, self._catalogue = checked_node_name(name), catalogue
        self._abandoned_after_s = abandoned_after_s
        self.runs: dict[str, ServedRun] = {}
        self._closed: deque[str] = deque(maxlen=256)  # a late copy of OPEN must not revive them
        self.malformed = 0
        self._connection = Connection(
            broker, [topic("requests", name)], self._receive, on_change=log.warning
        )

    async def serve(self, on_connected: Callable[[], object] = lambda: None) -> None:
        """Until cancelled, or until the broker refuses us."""
        async with self._connection.kept_up():
            on_connected()
            reported = 0
            while self._connection.failure is None:
                await asyncio.sleep(_TIDY_PERIOD_S)
                self._free_idle(self._abandoned_after_s)
                if self.malformed > 2 * reported:  # ever more rarely, so a flood fills no log
                    reported = self.malformed
                    log.warning("dropped %d malformed messages so far", reported)
            raise self._connection.failure

    def _receive(self, on_topic: str, payload: bytes) -> None:
        try:
            message = decode(payload)
            if on_topic != topic("requests", self.name, message.run):
                raise MalformedError("it came on another run's topic")
            self._dispatch(message)
        except MalformedError:
            self.malformed += 1

    def _dispatch(self, message: Message) -> None:
        served = self.runs.get(message.run)
        if message.kind is Kind.CLOSE:
            if served:
                self._closed.append(message.run)
                self._free(message.run, "closed")
        elif message.kind is Kind.OPEN and (not served or served.inbox.done < message.sequence):
            if message.run not in self._closed:
                self._open(message)
        elif served:
            served.receive(message)
        elif message.kind is Kind.PING:
            unknown = Message(Kind.STATE, message.run, message.sequence, {"done": None})
            self._publish(message.run, "replies", encode(unknown))

    def _open(self, opening: Message) -> None:
        run = opening.run

        def publish(channel: Channel, payload: bytes) -> None:
            self._publish(run, channel, payload)

        try:
            served = ServedRun(self.name, opening, self._catalogue, publish)
            if run in self.runs:
                self._free(run, "overtaken by a checkpoint")
            if len(self.runs) >= MAX_RUNS:
                self._free_idle(_ACTIVE_WITHIN_S)
            if len(self.runs) >= MAX_RUNS:
                raise RunError(f"it already serves its limit of {MAX_RUNS} runs")
        except (InputError, RunError) as error:
            self.malformed += isinstance(error, InputError)
            publish("replies", refusal(run, error))
            return
        self.runs[run] = served
        log.info("run %s %s", run, "resumed" if opening.sequence else "opened")

    def _free_idle(self, idle_s: float) -> None:
        before_s = time.monotonic() - idle_s
        for run in [run for run, served in self.runs.items() if served.heard_s < before_s]:
            self._free(run, "abandoned")

    def _free(self, run: str, why: str) -> None:
        self.runs.pop(run).closed = True
        log.info("run %s %s", run, why)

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
