"""The interface of a user's converter controller, and loading one that is a Python class."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimator_node.plugins import check_options, find_class
from orchestrator.scenario.controller_keys import ControllerSettings
from plant_models.errors import USERS_FAILURES, InputError, error_text
from plant_models.parameters import Converter, Modulation

Floats = NDArray[np.float64]
NO_ESTIMATES = "it is given no estimates unless controller.estimates_period_s is set"


@dataclass(frozen=True, kw_only=True)
class ControlSetup:
    """What a converter controller is told before its first step."""

    period_s: float
    arms: tuple[str, ...]
    """In the order of every array's first index."""
    converter: Converter
    modulation: Modulation


@dataclass(kw_only=True, slots=True)
class Measurements:
    """One sample, as a controller sees it. A signal that the plant lacks is NaN."""

    time_s: float
    v_arm: Floats
    """By arm, as the sensors show it."""
    i_arm: Floats
    gates: Floats
    """By arm and module: 1 inserted, 0 bypassed."""
    v_out: Floats
    """By phase, across the load."""
    v_grid: Floats
    """By phase, of the source behind the load."""
    v_est: Floats | None
    """By arm and module, the node's latest estimates; `None` if the scenario asks for none."""
    v_std: Floats | None
    """Their standard deviations."""
    estimate_time_s: float
    """The time that the estimates are for."""
    v_dc: float = np.nan
    """Across the converter's DC terminals."""
    levels: Floats | None = None
    """Of full bridges, by arm and module: −1, 0 or 1. `gates` holds their magnitudes."""
    v_module: Floats | None = None
    """By arm and module, with `controller.module_sensors`."""


class ConverterController(ABC):
    """Controls the whole simulated converter.

    Options from the scenario arrive as keyword arguments after `setup`.
    """

    def __init__(self, setup: ControlSetup) -> None:
        self.setup = setup

    @abstractmethod
    def step(self, measured: Measurements) -> Mapping[str, ArrayLike]:
        """The commands that follow from one sample. What is left out keeps its last value.

        `reference` is by arm; `gates` or, for full bridges, `levels`, and `offset` and
        `signed_offset` are by arm and module; `blocked` is one truth value.
        """


def class_controller(settings: ControllerSettings, setup: ControlSetup) -> ConverterController:
    """An instance of the class that `controller.source` names."""
    label = f"controller {settings.source!r}"
    try:
        if str(Path.cwd()) not in sys.path:
            sys.path.append(str(Path.cwd()))  # last, so that it shadows nothing
        kind = find_class(settings.source)
    except USERS_FAILURES as error:
        raise InputError(f"cannot load {label}: {error_text(error)}") from error
    if not (isinstance(kind, type) and issubclass(kind, ConverterController)):
        raise InputError(
            f"{label} is not a subclass of orchestrator.ConverterController; "
            "an estimator_node.Controller goes into balancer.controller"
        )
    check_options(kind, settings.options, label)
    try:
        return kind(setup, **settings.options)
    except USERS_FAILURES as error:
        raise InputError(f"{label} cannot start: {error_text(error)}") from error
