"""What the rig plant needs of a network or an FPGA."""

from abc import ABC, abstractmethod

from orchestrator.plants.base import PlantReport
from orchestrator.plants.channels import Table
from orchestrator.plants.rig.receive.clocks import Arrival


class RigLink(ABC):
    """One thread calls `receive` without pause, while others send."""

    @abstractmethod
    def receive(self) -> tuple[list[Arrival], float]:
        """Wait a few milliseconds at most. Gives samples, and the time up to which none is left."""

    @abstractmethod
    def can_send(self) -> bool:
        """Whether the rig is known yet."""

    @abstractmethod
    def send(self, values: Table, safe: Table, expires_s: float) -> None:
        """Send a command, and undertake to send `safe` when the link closes.

        If the command has not left by `expires_s` on `time.perf_counter`, it is dropped.
        """

    @abstractmethod
    def explain_silence(self) -> str:
        """The likeliest reason that no samples come."""

    def notices(self) -> list[str]:
        """Warnings that the user should hear at once. Their texts stay."""
        return []

    @abstractmethod
    def report(self) -> PlantReport:
        """Its own counters and warnings."""

    @abstractmethod
    def close(self) -> None:
        """It may be called while `receive` waits, which then raises `RunError`."""
