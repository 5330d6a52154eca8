"""Tools for tests of estimators and plants. Installing mmc-hil adds its fixtures to pytest."""

from orchestrator.testing.assertions import (
    assert_error_below,
    assert_latency_below,
    assert_requirements_met,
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
    "assert_requirements_met",
    "assert_same_estimates",
]
