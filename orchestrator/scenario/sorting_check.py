"""Whether an arm's voltage sensors are enough to sort its modules from the estimates."""

from collections.abc import Iterator

from estimator_node.estimators.expected_error import USUAL_NOISE_SHARE, sorted_rms_error_pct
from orchestrator.scenario.figure import Figure
from orchestrator.scenario.model import Scenario

_USEFUL_RMS_PCT = 0.5
"""Past this error, the spread is well over 1.5 times that of sorting from true voltages."""
_SPREAD_PER_RMS = 4
"""An order from estimates widens the mean spread by so many times their RMS error."""
_STD_PER_RMS = 2
"""The largest σ of any module, over that error."""


def sorting_figures(scenario: Scenario) -> Iterator[Figure]:
    """None unless the node's estimates give the order."""
    if not (scenario.balancer and scenario.described_circuit().external_order):
        return
    converter, groups = scenario.converter, scenario.voltage_groups
    noise_share = USUAL_NOISE_SHARE
    if scenario.sensors:
        range_v = converter.modules * converter.rated_module_v / groups
        noise_share = scenario.sensors.voltage_noise_v / range_v

    def error_pct(sensors: int) -> float:
        return sorted_rms_error_pct(converter.modules, sensors, noise_share)

    stopping_pct = scenario.balancer.max_std_pct / _STD_PER_RMS
    limit_pct, found_pct, warning = min(_USEFUL_RMS_PCT, stopping_pct), error_pct(groups), None
    used = "one voltage sensor" if groups == 1 else f"{groups} voltage sensors"
    noise = f"a noise of {100 * noise_share:.2g} % of each one's range"
    if found_pct > limit_pct:
        harm = (
            f"their errors will widen the spread by {_SPREAD_PER_RMS * found_pct:.0f} % of a module"
        )
        if found_pct > stopping_pct:
            harm = "their σ will pass balancer.max_std_pct, and the modules will only take turns"
        counts = range(groups + 1, converter.modules + 1)
        needed = next((count for count in counts if error_pct(count) <= limit_pct), None)
        remedy = f"sensors.voltage_groups = {needed} would serve" if needed else "lower the noise"
        warning = (
            f"{used} cannot serve to sort {converter.modules} modules from the estimates: {harm}. "
            f"With {noise}, {remedy}"
        )
    yield Figure("Error when sorting", f"roughly {found_pct:.2g} % RMS with {used}", warning)
