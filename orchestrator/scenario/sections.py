"""The scenario's tables that say how a run is carried out and judged."""

from typing import Annotated

from pydantic import Field

from plant_models.parameters import NonNegative, Positive, Section

Share = Annotated[float, Field(ge=0, le=1)]


class Scoring(Section):
    """`[scoring]`. Without `start_s`, errors are taken over the second half of the run."""

    start_s: NonNegative | None = None
    convergence_band_pct: Positive = 2.0
    """Of the rated module voltage. An estimator has converged once its errors stay within it."""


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
    backlog_s: NonNegative | None = None
    unestimated_samples: Annotated[int, Field(ge=0)] | None = None


class Storage(Section):
    """`[storage]`: how much of a long run stays on disk. Without `keep_s`, all of it."""

    keep_s: Annotated[float, Field(gt=0, le=1e7)] | None = None
    alarm_window_s: NonNegative = 1.0
    """How much is kept on each side of an alarm; at most `keep_s`."""
    alarm_windows: Annotated[int, Field(ge=0, le=10_000)] = 50
    """Past this many, the earliest half and the latest half are kept."""
