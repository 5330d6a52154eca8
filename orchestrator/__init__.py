"""Scenarios, plants, the run loop and results. The names here are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from orchestrator.calibration.api import calibrate
    from orchestrator.engine.cosimulation import CoSimulation, run
    from orchestrator.plants.simulated.estimator_export import export_estimator
    from orchestrator.plants.simulated.fmu_export import export_fmu
    from orchestrator.plants.simulated.own_controller import (
        ControlSetup,
        ConverterController,
        Measurements,
    )
    from orchestrator.report.public_run import Run, open_run
    from orchestrator.results.export.exporting import export_run
    from orchestrator.scenario.loading import load_scenario
    from orchestrator.scenario.model import Scenario
    from orchestrator.signals import Block, Estimates
    from orchestrator.study.starting import sweep
    from plant_models.errors import InputError, RunError

__all__ = [
    "Block",
    "CoSimulation",
    "ControlSetup",
    "ConverterController",
    "Estimates",
    "InputError",
    "Measurements",
    "Run",
    "RunError",
    "Scenario",
    "calibrate",
    "export_estimator",
    "export_fmu",
    "export_run",
    "load_scenario",
    "open_run",
    "run",
    "sweep",
]

# Imported on first use, so that `mmc-hil --help` and the helper processes start quickly.
_HOMES = {
    "orchestrator.calibration.api": ("calibrate",),
    "orchestrator.engine.cosimulation": ("CoSimulation", "run"),
    "orchestrator.plants.simulated.estimator_export": ("export_estimator",),
    "orchestrator.plants.simulated.fmu_export": ("export_fmu",),
    "orchestrator.plants.simulated.own_controller": (
        "ControlSetup",
        "ConverterController",
        "Measurements",
    ),
    "orchestrator.results.export.exporting": ("export_run",),
    "orchestrator.report.public_run": ("Run", "open_run"),
    "orchestrator.scenario.loading": ("load_scenario",),
    "orchestrator.scenario.model": ("Scenario",),
    "orchestrator.signals": ("Block", "Estimates"),
    "orchestrator.study.starting": ("sweep",),
    "plant_models.errors": ("InputError", "RunError"),
}


def __getattr__(name: str) -> object:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(home), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
