"""Inject faults, and wait for their alarms. `pytest` runs these on the FMU, and
`pytest --mmc-plant=emulator` in real time. On a recording or a real rig they skip."""

import pytest

from orchestrator.testing import assert_error_below, assert_requirements_met

pytestmark = pytest.mark.asyncio

# Each test ends its run as soon as it has seen enough.
LONG = {"duration_s": 60.0}


async def test_a_short_is_named(mmc_simulation):
    async with mmc_simulation("realistic", overrides=LONG) as simulation:
        await simulation.step(4000)
        simulation.inject(arm="upper", module=3, switch="shorted")
        alarm = await simulation.wait_for_alarm("switch-fault", within_s=0.1)
    assert (alarm["arm"], alarm["module"]) == ("upper", 3)


async def test_a_leak_is_found_and_the_estimate_follows_it(mmc_simulation):
    async with mmc_simulation("realistic", overrides=LONG) as simulation:
        await simulation.step(4000)
        simulation.inject(arm="lower", module=5, leakage_ohm=100.0)
        alarm = await simulation.wait_for_alarm("leakage", within_s=0.5)
    assert (alarm["arm"], alarm["module"]) == ("lower", 5)
    assert_error_below(simulation.result, 2.0)


async def test_a_dead_sensor_is_noticed_in_time(mmc_simulation):
    overrides = LONG | {"requirements.detection_delay_s": 0.02}
    async with mmc_simulation("realistic", overrides=overrides) as simulation:
        await simulation.step(4000)
        simulation.inject(arm="upper", voltage_sensor="zero")
        await simulation.wait_for_alarm("voltage-sensor", within_s=0.1)
    assert_requirements_met(simulation.result)
