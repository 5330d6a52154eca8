"""`inject` and `wait_for_alarm`."""

import pytest

from orchestrator import CoSimulation, InputError, run
from orchestrator.scenario.rig_keys import OWN_EMULATOR
from orchestrator.testing import assert_requirements_met, assert_same_estimates
from tests.orchestrator.plants.rig.rigs import free_url, heard, labview, sample, udp_rig

DEAD = {"arm": "upper", "current_sensor": "frozen"}


@pytest.fixture
def simulation_of(tmp_path):
    options = {"in_process": True, "report": False, "out": tmp_path / "run"}
    return lambda keys, **more: CoSimulation("realistic", overrides=keys, **options, **more)


@pytest.mark.parametrize("plant", [None, OWN_EMULATOR])
async def test_an_injected_event_is_scored_and_the_folders_scenario_repeats_the_run(
    simulation_of, tmp_path, plant
):
    keys = {"duration_s": 600.0, "requirements.detection_delay_s": 0.02}
    async with simulation_of(keys, plant=plant) as simulation:
        await simulation.step(1500)
        simulation.inject(**DEAD)
        alarm = await simulation.wait_for_alarm("current-sensor", within_s=0.02)
    injected = simulation.result
    assert alarm in list(injected.alarms())
    assert_requirements_met(injected)
    options = {"in_process": True, "report": False, "out": tmp_path / "again"}
    again = run(injected.scenario, overrides={"duration_s": injected.samples / 1e4}, **options)
    assert_same_estimates(injected, again)


async def test_a_wait_that_times_out_lists_the_alarms_that_came(simulation_of):
    async with simulation_of({"duration_s": 0.3}) as simulation:
        await simulation.step(1500)
        simulation.inject(**DEAD)
        listed = (
            r"no leakage alarm came within 0.03 s; the run is at 0.18 s.*did: current-sensor, up"
        )
        with pytest.raises(TimeoutError, match=listed):
            await simulation.wait_for_alarm("leakage", within_s=0.03)
        assert (await simulation.wait_for_alarm("current-sensor", within_s=0))["arm"] == "upper"
        with pytest.raises(TimeoutError):  # each alarm is returned once
            await simulation.wait_for_alarm("current-sensor", within_s=0.001)
        simulation.inject(index=0.9)
        with pytest.raises(TimeoutError, match="before the run ended"):  # it came before that
            await simulation.wait_for_alarm("current-sensor")


async def test_mistakes_are_named_and_change_nothing(simulation_of):
    async with simulation_of({"duration_s": 0.01}) as simulation:
        for keys, cause in (
            ({"arm": "upper", "module": 9, "switch": "shorted"}, "inject: module: an arm has only"),
            ({"swich": "shorted"}, "inject: swich: .*switch"),
            ({"time_s": 1, "index": 0.5}, "no time_s"),
            ({"active_a": 5}, r"needs a \[grid\]"),
            ({}, "inject: .*it changes nothing"),
        ):
            with pytest.raises(InputError, match=cause):
                simulation.inject(**keys)
        with pytest.raises(InputError, match="no alarm 'leak'; choose from"):
            await simulation.wait_for_alarm("leak", within_s=1)
        finished = await simulation.run()
    assert finished.scenario.events == []
    with pytest.raises(AssertionError, match=r"no \[requirements\]"):
        assert_requirements_met(finished)


async def test_nothing_is_injected_into_a_real_rig_even_if_it_takes_commands(simulation_of):
    url = free_url("udp", "format=labview")
    with udp_rig(url) as rig:
        async with simulation_of({}, plant=url, allow_commands=True) as simulation:
            rig.send(labview(0, sample(0)))
            await simulation.step(1)
            with pytest.raises(InputError, match=r"nothing can be injected .* a real rig"):
                simulation.inject(index=0.5)
        assert heard(rig) == []
