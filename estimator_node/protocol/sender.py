"""The orchestrator's half of delivery: each request takes effect once, and in order.

Requests are numbered, and kept until a checkpoint covers them. Nothing is repeated on a timer
alone, which would bury a slow node. When replies stop, a ping asks what the node has, and only
what it lacks is sent again. A node that has forgotten the run gets the last checkpoint first.
"""

from collections.abc import Mapping, MutableMapping
from typing import Any

from estimator_node.protocol.frames import Arrays, Kind, MalformedError, Message, encode

CHECKPOINT_PREFIX = "checkpoint/"
_FIRST_PING_S = 0.04
_LAST_PING_S = 0.5


class Sender:
    def __init__(
        self, run: str, job: Mapping[str, Any], window: int, kept: MutableMapping[int, bytes]
    ) -> None:
        self._run, self._job, self._window, self._kept = run, job, window, kept
        self.submitted = 0
        self.answered = 0
        self.silent_s = 0.0
        """How long we have waited without a word from the node."""
        self.stalled_s = 0.0
        """How long we have waited for the next reply."""
        self.heard = False
        self.resent = 0
        self.resumed = 0
        self._checkpoint: Arrays = {}
        self._checkpoint_at = 0  # it holds the effect of every request before this one
        self._early: dict[int, Message] = {}
        self._cursor = 0  # the next request to transmit
        self._node_done = 0
        self._ping = 0
        self._stale_ping = 0  # answers up to this one describe a past that we have acted on
        self._quiet_s, self._ping_after_s = 0.0, _FIRST_PING_S
        self._outgoing: list[bytes] = []
        self._open()

    def submit(self, kind: Kind, fields: Mapping[str, Any], arrays: Arrays) -> None:
        self._kept[self.submitted] = encode(
            Message(kind, self._run, self.submitted, fields, arrays)
        )
        self.submitted += 1

    def receive(self, message: Message) -> list[Message]:
        """Take a message from the node. Returns the replies that are now due, in order."""
        if message.kind is Kind.STATE:
            self._compare(message)
        elif message.kind not in (Kind.ESTIMATES, Kind.HEALTH):
            raise MalformedError(f"a node does not send {message.kind.name}")
        elif message.sequence < min(self.submitted, self.answered + self._window):
            if message.sequence >= self._node_done:
                self._node_done = message.sequence + 1
                self._calm()
            if message.sequence >= self.answered:
                self._early[message.sequence] = message
        self.heard, self.silent_s = True, 0.0
        due = []
        while self.answered in self._early:
            due.append(self._early.pop(self.answered))
            self.answered += 1
            self.stalled_s = 0.0
            self._calm()
            if due[-1].fields.get("checkpoint"):
                self._adopt(due[-1].arrays)
        return due

    def tick(self, elapsed_s: float) -> None:
        """Let time pass. It counts only while a reply is owed."""
        if self.answered == self.submitted:
            return
        self.silent_s += elapsed_s
        self.stalled_s += elapsed_s
        self._quiet_s += elapsed_s
        if self._quiet_s >= self._ping_after_s:
            self._quiet_s, self._ping_after_s = 0.0, min(2 * self._ping_after_s, _LAST_PING_S)
            self._ping += 1
            self._outgoing.append(encode(Message(Kind.PING, self._run, self._ping)))

    def outgoing(self) -> list[bytes]:
        """The frames to publish now."""
        frames, self._outgoing = self._outgoing, []
        limit = min(self.submitted, min(self._node_done, self.answered) + self._window)
        while self._cursor < limit:
            frames.append(self._kept[self._cursor])
            self._cursor += 1
        return frames

    def _calm(self) -> None:
        self._quiet_s, self._ping_after_s = 0.0, _FIRST_PING_S

    def _open(self) -> None:
        fields = {"job": self._job, "window": self._window, "answered": self.answered}
        message = Message(Kind.OPEN, self._run, self._checkpoint_at, fields, self._checkpoint)
        self._outgoing.append(encode(message))
        self._cursor = self._node_done = self._checkpoint_at

    def _compare(self, state: Message) -> None:
        done = None if state.fields.get("done") is None else state.count("done", self.submitted)
        waiting = state.fields.get("waiting", [])
        if not isinstance(waiting, list):
            raise MalformedError("waiting is not a list")
        if not self._stale_ping < state.sequence <= self._ping:
            return
        self._stale_ping = self._ping
        if done is None or done < self._checkpoint_at:
            self.resumed += self._node_done > 0
            self._open()
            self._calm()
            return
        self._node_done = done
        first = min(done, self.answered)
        for sequence in range(first, min(self._cursor, first + self._window)):
            unanswered = sequence >= self.answered and sequence not in self._early
            if sequence not in waiting and (sequence >= done or unanswered):
                self._outgoing.append(self._kept[sequence])
                self.resent += 1
                self._calm()
        self._cursor = min(self._cursor, first + self._window)

    def _adopt(self, arrays: Arrays) -> None:
        self._checkpoint = {k: v for k, v in arrays.items() if k.startswith(CHECKPOINT_PREFIX)}
        for sequence in range(self._checkpoint_at, self.answered):
            del self._kept[sequence]
        self._checkpoint_at = self.answered
        self._cursor = max(self._cursor, self.answered)
        self._stale_ping = self._ping  # an older answer would look like a forgotten run
