"""The one interface between the run loop and every kind of plant."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field

from orchestrator.scenario.events import Event
from orchestrator.signals import Array, Block
from plant_models.errors import InputError


class UnsupportedError(InputError):
    """This plant cannot do what is asked, though another could."""

    plant_lacks = True
    """What the pytest plugin skips a test by, if `--mmc-plant` chose the plant."""


@dataclass(frozen=True)
class PlantReport:
    """What a plant adds to the run's summary."""

    counters: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class Plant(ABC):
    """Blocks of samples out, inputs in. Its blocks all hold the same signals."""

    label: str
    arms: tuple[str, ...]
    """The arms that it has signals for."""
    columns: frozenset[str] = frozenset()
    """Our names of those that it has itself. Its blocks may also hold a `duty` worked out here."""
    samples: int | None
    """How many it will give, if that is known."""
    origin: float = 1.0
    """Sample k is at time (origin + k) / sample_hz."""
    live: bool = False
    """Whether samples keep coming when nobody is ready for them."""
    takes_inputs: bool = False
    takes_offsets: bool = True
    """Whether the balancer's commands are among those inputs."""
    takes_estimates: bool = False
    """Whether it is a rig whose command frame holds estimates."""
    takes_events: bool = False
    """Whether the scenario's events act on it, and more can be injected."""

    @abstractmethod
    async def read(self, most: int) -> Block | None:
        """The next `most` samples, or fewer if no more are at hand; `None` at the end.

        A live plant's read may be cancelled, and must lose no sample by it.
        """

    @property
    def unread(self) -> int:
        """How many samples a live plant has ready."""
        return 0

    def taken_at_s(self, sample: int) -> float | None:
        """When a live plant took a sample of the last block, by `time.perf_counter`.

        That is the clock of all timing: on Windows, `time.monotonic` ticks only every 16 ms.
        """
        return None

    def set_inputs(self, values: Mapping[str, float]) -> None:
        """Set inputs, by the names that our FMU gives them."""
        raise UnsupportedError(f"{self.label} takes no inputs")

    def command(self, values: Mapping[str, float], sample: int) -> None:
        """Set inputs that were worked out from the samples up to this one, and age with it."""
        self.set_inputs(values)

    def give_estimates(self, sample: int, voltage_v: Array, std_v: Array, trusted: Array) -> None:
        """Those at this sample, by [arm, module], and whether each arm's are trusted."""
        raise NotImplementedError

    def inject(self, event: Event) -> Event:
        """Apply an event from the next sample on. Returns it with that time."""
        what = "a real rig" if self.live else "a recording"
        raise UnsupportedError(f"nothing can be injected into {self.label}, which is {what}")

    def notices(self) -> list[str]:
        """Those of the report's warnings that the user should hear at once. Their texts stay."""
        return []

    def report(self) -> PlantReport:
        return PlantReport()
