"""The scenario's `[controller]` table: the user's own converter controller."""

import os
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from estimator_node.plugins import name_of
from estimator_node.settings import OptionValue
from orchestrator.scenario.channel_keys import Channel
from plant_models.parameters import Section

Period = Annotated[float, Field(gt=0, le=10)]
_ROUNDING = 1e-3  # of a sample, so that 3.333e-4 s will do at 3 kHz


def check_whole_samples(key: str, time_s: float | None, sample_hz: float) -> None:
    """Refuse a time that the plant's samples would silently round."""
    samples = (time_s or 0) * sample_hz
    if samples and abs(samples - max(round(samples), 1)) > _ROUNDING:
        raise ValueError(
            f"{key}: it must be a whole number of samples of "
            f"{1 / sample_hz:g} s, not {samples:g}; change it, or sample_hz"
        )


class ControllerSettings(Section):
    """`[controller]`: a Python class or an FMU that drives the simulated converter."""

    source: str
    """`module:Class`, or the path of a `.fmu`."""
    sets: Literal["references", "gates", "offsets"] = "references"
    """What it takes over. The node is told, since it decides where the gates' edges lie."""
    period_s: Period | None = None
    """Between its steps. Absent: one sample."""
    delay_s: Annotated[float, Field(ge=0, le=1)] = 0.0
    """From the sample that it saw until its commands reach the modulator."""
    estimates_period_s: Period | None = None
    """Between the estimates that it is given. Absent: it gets none."""
    module_sensors: bool = False
    """Whether it measures each module's voltage, with the noise `control.module_noise`."""
    options: dict[str, OptionValue] = {}
    """A class's keyword arguments, or an FMU's start values."""
    inputs: dict[str, Channel] = {}
    """For each of our signals, the FMU's input that takes it."""
    outputs: dict[str, Channel] = {}
    """For each of our commands, the FMU's output that gives it."""

    @property
    def is_fmu(self) -> bool:
        return self.source.lower().endswith(".fmu")

    def period_samples(self, sample_hz: float) -> int:
        return round((self.period_s or 0) * sample_hz) or 1

    def estimates_period_samples(self, sample_hz: float) -> int:
        """0 if it gets no estimates."""
        return round((self.estimates_period_s or 0) * sample_hz)

    def check(self, sample_hz: float) -> None:
        for key in ("period_s", "delay_s", "estimates_period_s"):
            check_whole_samples(f"controller.{key}", getattr(self, key), sample_hz)

    @field_validator("source", mode="before")
    @classmethod
    def _class_or_path(cls, source: object) -> object:
        if isinstance(source, type):
            return name_of(source)
        return os.fspath(source) if isinstance(source, os.PathLike) else source

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        if not self.is_fmu and ":" not in self.source:
            raise ValueError("source must be module:Class, or a file whose name ends in .fmu")
        if not self.is_fmu and (self.inputs or self.outputs):
            raise ValueError("only an FMU has a map of inputs and outputs")
        return self
