"""The node's half of delivery: puts one run's requests in order, and answers repeats."""

from typing import Any

from estimator_node.protocol.frames import Message

MAX_WINDOW = 64


class Inbox:
    """The sender never runs more than `window` ahead, which bounds both tables."""

    def __init__(self, done: int, window: int) -> None:
        self.done = done
        """Every request before this one has taken effect."""
        self._window = window
        self._waiting: dict[int, Message] = {}
        self._replies: dict[int, bytes] = {}

    def accept(self, request: Message) -> bytes | None:
        """Queue a request. If it has already taken effect, return its reply instead."""
        if self.done <= request.sequence < self.done + self._window:
            self._waiting.setdefault(request.sequence, request)
        return self._replies.get(request.sequence)

    def due(self) -> Message | None:
        """The request to work on. It stays due until `complete`."""
        return self._waiting.get(self.done)

    def complete(self, reply: bytes) -> None:
        del self._waiting[self.done]
        self._replies[self.done] = reply
        self._replies.pop(self.done - self._window, None)
        self.done += 1

    @property
    def largest_reply_bytes(self) -> int:
        return max(map(len, self._replies.values()), default=0)

    def state(self) -> dict[str, Any]:
        """The answer to a ping."""
        return {"done": self.done, "waiting": sorted(self._waiting)}
