"""Scenarios, plants, the run loop and results. The names here are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from orchestrator.cosimulation import CoSimulation, run
    from orchestrator.fmu_export import export_fmu
    from orchestrator.recordings.export import export_run
    from orchestrator.results.folder import Run, open_run
    from orchestrator.scenario.loading import load_scenario
    from orchestrator.scenario.model import Scenario
    from orchestrator.signals import Block, Estimates
    from plant_models.errors import InputError, RunError

__all__ = [
    "Block",
    "CoSimulation",
    "Estimates",
    "InputError",
    "Run",
    "RunError",
    "Scenario",
    "export_fmu",
    "export_run",
    "load_scenario",
    "open_run",
    "run",
]

# Imported on first use, so that `mmc-hil --help` and the helper processes start quickly.
_HOMES = {
    "orchestrator.cosimulation": ("CoSimulation", "run"),
    "orchestrator.fmu_export": ("export_fmu",),
    "orchestrator.recordings.export": ("export_run",),
    "orchestrator.results.folder": ("Run", "open_run"),
    "orchestrator.scenario.loading": ("load_scenario",),
    "orchestrator.scenario.model": ("Scenario",),
    "orchestrator.signals": ("Block", "Estimates"),
    "plant_models.errors": ("InputError", "RunError"),
}


def __getattr__(name: str) -> object:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(home), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
