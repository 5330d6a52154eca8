"""What the run loop needs from the way to a node."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

from estimator_node.protocol.frames import Arrays, Kind, Message


class Reply(NamedTuple):
    """A node's answer, and when it came by `time.perf_counter`."""

    message: Message
    arrived_s: float


class NodeLink(ABC):
    """Requests go in, and each gets one reply. Replies wait, in order, until they are taken."""

    def __init__(self) -> None:
        self._replies: deque[Reply] = deque()
        self._failure: Exception | None = None
        self._every = 1

    def ask_for_every(self, samples: int) -> None:
        """Before any are submitted: replies shall hold only the last estimates of each so many."""
        self._every = samples

    @abstractmethod
    def submit(self, kind: Kind, arrays: Arrays) -> None:
        """Never waits, however far behind the node is."""

    def take_reply(self) -> Reply | None:
        """The next reply, if it is here. Once none is left, raises if the link has failed."""
        if self._failure and not self._replies:
            raise self._failure
        return self._replies.popleft() if self._replies else None

    @abstractmethod
    async def wait(self) -> None:
        """Until `take_reply` has a reply to give, or a failure to raise."""

    async def exchange(self, kind: Kind, arrays: Arrays) -> Message:
        """One request and its reply, when no other is owed."""
        self.submit(kind, arrays)
        while (reply := self.take_reply()) is None:
            await self.wait()
        return reply.message

    def announce(self, status: Mapping[str, Any]) -> None:  # noqa: B027
        """Tell listeners how the run is going."""

    def counters(self) -> dict[str, int]:
        return {}

    def warnings(self) -> list[str]:
        """What the user should know about the node. The list only grows."""
        return []
