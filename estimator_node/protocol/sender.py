"""The orchestrator's half of delivery: each request takes effect once, and in order.

Requests are numbered, and kept until a checkpoint covers them. Nothing is repeated on a timer
alone, which would bury a slow node. When replies stop, a ping asks what the node has, and only
what it lacks is sent again. A node that has forgotten the run gets the last checkpoint first.
"""

from collections.abc import Mapping, MutableMapping
from dataclasses import dataclass
from typing import Any, Literal

from estimator_node.protocol.frames import Arrays, Kind, MalformedError, Message, encode
from estimator_node.protocol.node_choice import NodeChoice
from plant_models.errors import RunError

CHECKPOINT_PREFIX = "checkpoint/"
_FIRST_PING_S = 0.04
_LAST_PING_S = 0.5


@dataclass
class Missing:
    """The message that the run is waiting for, and that has had to be sent again."""

    what: Literal["opening", "request", "reply"]
    sequence: int
    frame_bytes: int | None
    """Its size, unless it is the reply of a node that does not say."""
    since_s: float
    """The sender's `stalled_s` when it was first missed."""
    tries: int = 0
    dropped_for: str | None = None
    """What the node found wrong with a frame meanwhile."""


class Sender:
    """Takes requests, the node's messages and the passing of time. Gives frames and replies."""

    def __init__(
        self,
        run: str,
        job: Mapping[str, Any],
        window: int,
        kept: MutableMapping[int, bytes],
        max_message_bytes: int | None = None,
    ) -> None:
        self._run, self._window, self._kept = run, window, kept
        self._opening: dict[str, Any] = {"job": job, "window": window}
        if max_message_bytes:
            self._opening["max_message_bytes"] = max_message_bytes
        self.nodes = NodeChoice()
        self.missing: Missing | None = None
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
        self._kept_from = 0
        self._early: dict[int, Message] = {}
        self._cursor = 0  # the next request to transmit
        self._node_done = 0
        self._ping = 0
        self._stale_ping = 0  # answers up to this one describe a past that we have acted on
        self._sent_before_ping = 0  # an answer says nothing of requests that followed its ping
        self._quiet_s, self._ping_after_s = 0.0, _FIRST_PING_S
        self._outgoing: list[bytes] = []
        self._open()

    def submit(self, kind: Kind, fields: Mapping[str, Any], arrays: Arrays) -> int:
        """Returns the size of the request's frame, in bytes."""
        frame = encode(Message(kind, self._run, self.submitted, fields, arrays))
        self._kept[self.submitted] = frame
        self.submitted += 1
        return len(frame)

    def receive(self, message: Message) -> list[Message]:
        """Take a message from the node. Returns the replies that are now due, or its refusal."""
        if message.kind not in (Kind.STATE, Kind.ESTIMATES, Kind.HEALTH, Kind.REFUSAL):
            raise MalformedError(f"a node does not send {message.kind.name}")
        if not self.nodes.admits(message, self.silent_s):
            return []
        if message.kind is Kind.REFUSAL:
            return [message]
        if not self.heard and self.nodes.chosen:
            self._send_ping()  # it names the node, so any other of that name leaves the run
        if message.kind is Kind.STATE:
            self._compare(message)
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
            self.stalled_s, self.missing = 0.0, None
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
            self._send_ping()

    def outgoing(self) -> list[bytes]:
        """The frames to publish now."""
        frames, self._outgoing = self._outgoing, []
        limit = min(self.submitted, min(self._node_done, self.answered) + self._window)
        while self._cursor < limit:
            frames.append(self._kept[self._cursor])
            self._cursor += 1
        return frames

    def forget_answered(self) -> None:
        """Keep no request that has its reply. Until the next checkpoint, no node can resume."""
        for sequence in range(self._kept_from, self.answered):
            del self._kept[sequence]
        self._kept_from = self.answered
        self._cursor = max(self._cursor, self.answered)
        self._stale_ping = self._ping  # an older answer would look like a forgotten run

    def _calm(self) -> None:
        self._quiet_s, self._ping_after_s = 0.0, _FIRST_PING_S

    def _send_ping(self) -> None:
        if self._ping == self._stale_ping:
            self._sent_before_ping = self._cursor
        self._ping += 1
        ping = Message(Kind.PING, self._run, self._ping, self.nodes.address())
        self._outgoing.append(encode(ping))

    def _open(self) -> None:
        fields = self._opening | {"answered": self.answered} | self.nodes.address()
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
        if done is None or done < self._kept_from:
            if self._kept_from > self._checkpoint_at:
                raise RunError("it has restarted or freed the run, and no checkpoint can resume it")
            self.resumed += self._node_done > 0
            self.nodes.expect_repeats(self.submitted)
            self._open()
            self._miss(state, "opening", self._checkpoint_at, len(self._outgoing[-1]))
            self._calm()
            return
        self._node_done = done
        first = min(done, self.answered)
        sent = min(self._cursor, self._sent_before_ping, first + self._window)
        if done > self.answered:
            self._miss(state, "reply", self.answered, state.fields.get("reply_bytes"))
        elif done < sent and done not in waiting:
            self._miss(state, "request", done, len(self._kept[done]))
        else:
            self.missing = None
        for sequence in range(first, sent):
            unanswered = sequence >= self.answered and sequence not in self._early
            if sequence not in waiting and (sequence >= done or unanswered):
                self._outgoing.append(self._kept[sequence])
                self.resent += 1
                self._calm()
        self._cursor = min(self._cursor, first + self._window)

    def _miss(
        self,
        state: Message,
        what: Literal["opening", "request", "reply"],
        sequence: int,
        frame_bytes: object,
    ) -> None:
        if not self.missing or (self.missing.what, self.missing.sequence) != (what, sequence):
            size = frame_bytes if type(frame_bytes) is int else None
            self.missing = Missing(what, sequence, size, self.stalled_s)
        self.missing.tries += 1
        dropped_for = state.fields.get("dropped")
        self.missing.dropped_for = None if dropped_for is None else f"{dropped_for!s:.200}"

    def _adopt(self, arrays: Arrays) -> None:
        self._checkpoint = {k: v for k, v in arrays.items() if k.startswith(CHECKPOINT_PREFIX)}
        self._checkpoint_at = self.answered
        self.forget_answered()
