"""One run on a node: its inbox, its job, and the thread that keeps pings answered meanwhile."""

import asyncio
import contextlib
import threading
import time
from collections.abc import Callable

from pydantic import ValidationError

from estimator_node import telemetry
from estimator_node.job import Catalogue, Job, warmed_job
from estimator_node.protocol.frames import Kind, MalformedError, Message, encode
from estimator_node.protocol.inbox import MAX_WINDOW, Inbox
from estimator_node.protocol.payloads import SamplesCheck
from estimator_node.protocol.topics import Channel
from estimator_node.settings import JobSettings
from plant_models.errors import InputError, error_text

Publish = Callable[[Channel, bytes], None]

# Below this many samples × arms × modules², our own filters finish in a few milliseconds, and
# handing the work to a thread would cost as much as doing it.
_SMALL_WORK = 20_000


def refusal(run: str, error: BaseException) -> bytes:
    fields = {"reason": error_text(error), "input": isinstance(error, InputError)}
    return encode(Message(Kind.REFUSAL, run, fields=fields))


class ServedRun:
    def __init__(self, node: str, opening: Message, catalogue: Catalogue, publish: Publish) -> None:
        self._node, self._opening, self._catalogue = node, opening, catalogue
        self._publish = publish
        self.inbox = Inbox(opening.sequence, opening.count("window", MAX_WINDOW))
        self._answered = opening.count("answered")
        try:
            self._settings = JobSettings.model_validate(opening.fields.get("job"))
        except ValidationError as error:
            problem = error.errors()[0]
            place = ".".join(map(str, problem["loc"]))
            raise InputError(f"the node cannot read job.{place:.100}: {problem['msg']}") from error
        self._check = SamplesCheck(self._settings)
        self.heard_s = time.monotonic()
        self._summarised_s = 0.0
        self._job: Job | None = None
        self._small_samples = 0
        self._busy = False
        self._refusal: bytes | None = None
        self.closed = False

    def receive(self, message: Message) -> None:
        self.heard_s = time.monotonic()
        if self._refusal:
            self._publish("replies", self._refusal)
        elif message.kind is Kind.PING:
            state = Message(Kind.STATE, message.run, message.sequence, self.inbox.state())
            self._publish("replies", encode(state))
        elif message.kind in (Kind.SAMPLES, Kind.REPORT):
            if message.kind is Kind.SAMPLES:
                self._check(message.arrays)
            if repeated := self.inbox.accept(message):
                self._publish("replies", repeated)
            self._work()
        elif message.kind is not Kind.OPEN:
            raise MalformedError(f"a node does not take {message.kind.name}")

    def _work(self) -> None:
        while not (self._busy or self._refusal or self.closed) and (request := self.inbox.due()):
            if request.kind is Kind.SAMPLES and len(request.arrays["v_arm"]) <= self._small_samples:
                self._finish(self._answer(request))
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
            self._finish(outcome)
            self._work()

        with contextlib.suppress(RuntimeError):  # the node has ended meanwhile
            loop.call_soon_threadsafe(resume)

    def _answer(self, request: Message) -> tuple[Message, bytes] | BaseException:
        try:
            if self._job is None:
                self._job = self._start_job()
            reply = self._job.answer(request)
            return reply, encode(reply)
        except (Exception, SystemExit) as error:  # one run's failure must not end the others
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

    def _finish(self, outcome: tuple[Message, bytes] | BaseException) -> None:
        if isinstance(outcome, BaseException):
            self._refusal = refusal(self._opening.run, outcome)
            self._publish("replies", self._refusal)
            return
        reply, frame = outcome
        self.inbox.complete(frame)
        self._publish("replies", frame)
        # What a resumed run computes again was announced the first time.
        if reply.kind is Kind.ESTIMATES and reply.sequence >= self._answered and self._job:
            for notice in telemetry.alarm_notices(self._node, reply):
                self._publish("alarms", notice)
            if (now_s := time.monotonic()) - self._summarised_s >= telemetry.SUMMARY_PERIOD_S:
                self._summarised_s = now_s
                self._publish("summary", telemetry.summary(self._node, self._job, reply))
