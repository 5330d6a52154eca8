"""Tools for tests of estimators and plants. Installing mmc-hil adds its fixtures to pytest."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from orchestrator.testing.assertions import (
        assert_error_below,
        assert_latency_below,
        assert_same_estimates,
    )
    from orchestrator.testing.proxy import FaultyProxy
    from orchestrator.testing.services import Broker, Node

__all__ = [
    "Broker",
    "FaultyProxy",
    "Node",
    "assert_error_below",
    "assert_latency_below",
    "assert_same_estimates",
]


def __getattr__(name: str) -> object:
    """On first use, since pytest loads this package for every project in the environment."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = {"Broker": "services", "Node": "services", "FaultyProxy": "proxy"}.get(
        name, "assertions"
    )
    return getattr(import_module(f"{__name__}.{home}"), name)
