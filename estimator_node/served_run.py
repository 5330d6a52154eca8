"""One run on a node: its inbox, its job, and the thread that keeps pings answered meanwhile."""

import asyncio
import contextlib
import json
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from pydantic import ValidationError

from estimator_node import flat_records, telemetry
from estimator_node.job import Catalogue, Job, warmed_job
from estimator_node.live_view import Scope
from estimator_node.node_log import log_alarm, log_event
from estimator_node.protocol.frames import Kind, MalformedError, Message, encode
from estimator_node.protocol.inbox import MAX_WINDOW, Inbox
from estimator_node.protocol.node_choice import INSTANCE
from estimator_node.protocol.parts import LEAST_MESSAGE_BYTES, payload_limit, split
from estimator_node.protocol.payloads import SamplesCheck, alarms_in
from estimator_node.protocol.thinning import EVERY, thinned_reply
from estimator_node.protocol.topics import Channel
from estimator_node.settings import JobSettings
from estimator_node.tracebacks import explained
from plant_models.errors import USERS_FAILURES, InputError

# Below this many samples × arms × modules², our own filters finish in a few milliseconds, and
# handing the work to a thread would cost as much as doing it.
_SMALL_WORK = 20_000
_MAX_NAMED_KEYS = 10


@dataclass(frozen=True)
class Outlet:
    """Where a node's messages about one run go, and in whose name."""

    node: str
    instance: str
    run: str
    publish: Callable[[Channel, bytes], None]

    def frame(self, message: Message, **further: object) -> bytes:
        fields = {**message.fields, **further, INSTANCE: self.instance}
        return encode(Message(message.kind, self.run, message.sequence, fields, message.arrays))

    def state(self, ping: Message, fields: Mapping[str, Any]) -> bytes:
        return self.frame(Message(Kind.STATE, self.run, ping.sequence, fields))

    def refusal(self, error: BaseException) -> bytes:
        fields = {"reason": explained(error), "input": isinstance(error, InputError)}
        return self.frame(Message(Kind.REFUSAL, self.run, fields=fields))


class ServedRun:
    """Answers one run's requests in order, and publishes its alarms and summaries."""

    def __init__(self, opening: Message, catalogue: Catalogue, outlet: Outlet) -> None:
        self._opening, self._catalogue, self._outlet = opening, catalogue, outlet
        self.inbox = Inbox(opening.sequence, opening.count("window", MAX_WINDOW))
        self._answered = opening.count("answered")
        self._max_bytes = _payload_limit(opening)
        self._settings, self._unknown_keys = _read_job(opening.fields.get("job"))
        self._check = SamplesCheck(self._settings)
        self._scope = Scope(outlet.node, outlet.run, self._settings, self._max_bytes)
        self.heard_s = time.monotonic()
        self.dropped_for: str | None = None
        """What was wrong with a frame that came since the last ping."""
        self.closed = False
        self._summarised_s = self._recorded_s = 0.0
        self._unrecorded: Message | None = None  # the latest estimates, unless they have gone out
        self._job: Job | None = None
        self._small_samples = 0
        self._busy = False
        self._refusal: bytes | None = None

    def receive(self, message: Message) -> None:
        self.heard_s = time.monotonic()
        if self._refusal:
            self._reply(self._refusal)
        elif message.kind is Kind.PING:
            state = self.inbox.state() | {"reply_bytes": self.inbox.largest_reply_bytes}
            if self.dropped_for:
                state["dropped"], self.dropped_for = self.dropped_for, None
            self._reply(self._outlet.state(message, state))
        elif message.kind in (Kind.SAMPLES, Kind.REPORT):
            if message.kind is Kind.SAMPLES:
                self._check(message.arrays)
            if repeated := self.inbox.accept(message):
                self._reply(repeated)
            self._work()
        elif message.kind is not Kind.OPEN:
            raise MalformedError(f"a node does not take {message.kind.name}")

    def _reply(self, frame: bytes) -> None:
        for payload in split(frame, self._outlet.run, self._max_bytes):
            self._outlet.publish("replies", payload)

    def _work(self) -> None:
        while not (self._busy or self._refusal or self.closed) and (request := self.inbox.due()):
            if request.kind is Kind.SAMPLES and len(request.arrays["v_arm"]) <= self._small_samples:
                self._finish(request, self._answer(request))
            else:
                self._busy = True
                loop = asyncio.get_running_loop()
                # A daemon, so that an estimator that hangs cannot keep the node from ending.
                threading.Thread(
                    target=self._answer_aside, args=(request, loop), daemon=True
                ).start()

    def _answer_aside(self, request: Message, loop: asyncio.AbstractEventLoop) -> None:
        outcome = self._answer(request)

        def resume() -> None:
            self._busy = False
            if not self.closed:
                self._finish(request, outcome)
                self._work()

        with contextlib.suppress(RuntimeError):  # the node has ended meanwhile
            loop.call_soon_threadsafe(resume)

    def _answer(self, request: Message) -> tuple[Message, bytes] | BaseException:
        try:
            if self._job is None:
                self._job = self._start_job()
            first = self._job.done
            reply = self._job.answer(request)
            if reply.kind is Kind.HEALTH:
                return reply, self._outlet.frame(self._warned(reply), signals=self._check.signals)
            every = request.count(EVERY) if EVERY in request.fields else 1
            return reply, self._outlet.frame(thinned_reply(reply, first, every))
        except USERS_FAILURES as error:  # one run's failure must not end the others
            return error

    def _start_job(self) -> Job:
        settings = self._settings
        job = warmed_job(settings, self._catalogue)
        if self._opening.sequence:
            job.restore(self._opening.arrays)
        if job.built_in:
            self._small_samples = _SMALL_WORK // (
                len(settings.arms) * settings.converter.modules**2
            )
        return job

    def _warned(self, report: Message) -> Message:
        """Ignored keys become a warning of the first estimator's, which every release shows."""
        if not self._unknown_keys:
            return report
        keys = ", ".join(self._unknown_keys[:_MAX_NAMED_KEYS])
        warning = f"the node does not know {keys} and ignores that; its estimates may be wrong"
        health = dict(report.fields["health"])
        first = next(iter(health))
        health[first] = {
            arm: each | {"warnings": [*each["warnings"], warning]}
            for arm, each in health[first].items()
        }
        return replace(report, fields={**report.fields, "health": health})

    def _finish(self, request: Message, outcome: tuple[Message, bytes] | BaseException) -> None:
        if isinstance(outcome, BaseException):
            run = self._outlet.run
            log_event("run", f"run {run} failed: {explained(outcome)}", run=run, state="failed")
            self._refusal = self._outlet.refusal(outcome)
            self._reply(self._refusal)
            return
        reply, frame = outcome
        # What a resumed run computes again was announced the first time.
        is_new = reply.sequence >= self._answered
        if is_new:  # before the reply, since a restarted node would not tell of them again
            for alarm in alarms_in(reply.fields):
                log_alarm(reply.run, alarm)
        self._reply(frame)
        self.inbox.complete(frame)
        if is_new:
            self._announce(request, reply)

    def _announce(self, request: Message, reply: Message) -> None:
        assert self._job is not None
        node, publish = self._outlet.node, self._outlet.publish
        now_s, ending = time.monotonic(), reply.kind is not Kind.ESTIMATES
        records = []
        if not ending:
            self._unrecorded = reply
            for alarm in alarms_in(reply.fields):
                notice = {"node": node, "run": reply.run} | alarm
                publish("alarms", json.dumps(notice).encode())
                records.append(flat_records.alarm_record(notice))
            if now_s - self._summarised_s >= telemetry.SUMMARY_PERIOD_S:
                self._summarised_s = now_s
                summary = telemetry.summary(node, self._job, reply)
                if payload := telemetry.summary_payload(summary, self._max_bytes):
                    publish("summary", payload)
        if self._unrecorded and (ending or now_s - self._recorded_s >= flat_records.PERIOD_S):
            summary = telemetry.summary(node, self._job, self._unrecorded)
            records += flat_records.module_records(summary)
            self._unrecorded, self._recorded_s = None, now_s
        for payload in flat_records.messages(records, self._max_bytes):
            publish("records", payload)
        for waveforms in self._scope.take(request, reply, self._job.done):
            publish("waveforms", waveforms)


def _payload_limit(opening: Message) -> int | None:
    if "max_message_bytes" not in opening.fields:
        return None
    if (limit := opening.count("max_message_bytes")) < LEAST_MESSAGE_BYTES:
        raise InputError(f"max_message_bytes must be at least {LEAST_MESSAGE_BYTES}")
    return payload_limit(limit)


def _read_job(table: object) -> tuple[JobSettings, list[str]]:
    """The job, and the keys in it that this release does not know."""
    try:
        return JobSettings.model_validate(table), []
    except ValidationError as error:
        unknown = [_place(each["loc"]) for each in error.errors() if "extra" in each["type"]]
    try:
        return JobSettings.model_validate(table, extra="ignore"), unknown
    except ValidationError as error:
        problem = error.errors()[0]
        place = _place(problem["loc"])
        raise InputError(f"the node cannot read {place}: {problem['msg']}") from error


def _place(parts: tuple[int | str, ...]) -> str:
    return ".".join(["job", *map(str, parts)])[:100]
