"""The scenario's tables that say how a run is carried out and judged."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from estimator_node.estimators.registry import DEFAULT_ESTIMATOR
from estimator_node.settings import MAX_ESTIMATORS, OptionValue
from plant_models.parameters import NonNegative, Positive, Section

Share = Annotated[float, Field(ge=0, le=1)]


class Estimation(Section):
    """`[estimator]`. The first name feeds protection, the balancer and exports."""

    names: Annotated[list[str], Field(min_length=1, max_length=MAX_ESTIMATORS)] = [
        DEFAULT_ESTIMATOR
    ]
    options: dict[str, dict[str, OptionValue]] = {}

    @field_validator("names", mode="before")
    @classmethod
    def _one_or_several(cls, names: object) -> object:
        return [names] if isinstance(names, str) else names

    @field_validator("names")
    @classmethod
    def _each_once(cls, names: list[str]) -> list[str]:
        return list(dict.fromkeys(names))


class Scoring(Section):
    """`[scoring]`. Without `start_s`, errors are taken over the second half of the run."""

    start_s: NonNegative | None = None


class Link(Section):
    """`[link]`: how samples travel to the node, and how long to wait for it."""

    block_samples: Annotated[int, Field(ge=1, le=100_000)] | None = None
    blocks_in_flight: Annotated[int, Field(ge=1, le=64)] = 4
    connect_timeout_s: Positive = 5.0
    dead_timeout_s: Positive = 15.0
    slow_timeout_s: Positive = 300.0


class Outage(Section):
    start_s: NonNegative
    duration_s: Positive


class Network(Section):
    """`[network]`: an impaired path between plant and node, in simulated time."""

    packet_samples: Annotated[int, Field(ge=1, le=100_000)] = 10
    delay_s: Annotated[float, Field(ge=0, le=1)] = 0.0
    jitter_s: Annotated[float, Field(ge=0, le=1)] = 0.0
    loss_share: Share = 0.0
    outages: list[Outage] = []
    seed: Annotated[int, Field(ge=0)] = 0


class Requirements(Section):
    """`[requirements]`: limits that set the exit status. Errors are the first estimator's."""

    max_error_pct: NonNegative | None = None
    rms_error_pct: NonNegative | None = None
    capacitance_error_pct: NonNegative | None = None
    latency_p99_s: NonNegative | None = None
    lost_samples: Annotated[int, Field(ge=0)] | None = None
    overruns: Annotated[int, Field(ge=0)] | None = None
    alarms: Annotated[int, Field(ge=0)] | None = None
    detection_delay_s: NonNegative | None = None


class FmuSettings(Section):
    """`[fmu]`: the importer, and start values for an FMU given as the plant."""

    importer: Literal["fmpy", "pyfmi"] = "fmpy"
    start_values: dict[str, float] = {}


class Channel(Section):
    """An entry of `[channels]`: where a signal is found, and how to read it."""

    source: str | Annotated[int, Field(ge=1)]
    """A name, or a position counted from 1."""
    scale: float = 1.0
    offset: float = 0.0
    sign: Literal[1, -1] = 1
    """value = sign·(scale·raw + offset). For gates, −1 means active low."""
    threshold: float | None = None
    """A gate given as an analog level is 1 above this."""
    first_bit: Annotated[int, Field(ge=0, le=52)] | None = None
    """For `gate_ARM`, a word: module 1's bit, where bit 0 is the least significant."""
    bit_step: Annotated[int, Field(ge=-52, le=52)] = 1
    """From one module's bit to the next one's."""

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, value: object) -> object:
        return {"source": value} if isinstance(value, str | int) else value

    @model_validator(mode="after")
    def _loses_nothing(self) -> Self:
        if self.scale == 0 or self.bit_step == 0:
            raise ValueError("neither scale nor bit_step can be 0")
        return self


UNMAPPED = Channel(source=1)
"""How a signal with no entry is read: as it is. The source means nothing."""
