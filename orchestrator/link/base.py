"""What the run loop needs from the way to a node."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

from estimator_node.protocol.frames import Arrays, Kind, Message


class NodeLink(ABC):
    """Each request gets one reply, and replies come in order."""

    on_reply: Callable[[Message], None]
    patient = False
    """Set while a live rig is being recorded, which a silent node should not cut short."""

    @abstractmethod
    def submit(self, kind: Kind, arrays: Arrays) -> None:
        """Never waits, however far behind the node is."""

    @property
    @abstractmethod
    def owed(self) -> int:
        """How many replies are still to come."""

    @abstractmethod
    async def wait(self) -> None:
        """Until the next reply. Raises once a deadline has passed."""

    def check(self) -> None:  # noqa: B027
        """Raise if the link has failed."""

    def announce(self, status: Mapping[str, Any]) -> None:  # noqa: B027
        """Tell listeners how the run is going."""

    def counters(self) -> dict[str, int]:
        return {}
