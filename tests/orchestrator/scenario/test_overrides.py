"""A preset's real modules follow its nameplate, and a fixed truth says that it does not."""

import tomllib

import numpy as np
import pytest

from orchestrator import InputError, load_scenario
from orchestrator.plants.simulated.simulation import simulate
from orchestrator.scenario.loading import preset_names, scenario_text
from tests.processes import mmc_hil

REALISTIC_F = [0.0051, 0.00546, 0.00576, 0.00594, 0.00606, 0.00624, 0.00654, 0.0069]


@pytest.mark.parametrize(
    "source", ["realistic", load_scenario("realistic")], ids=["name", "object"]
)
def test_twice_the_capacitance_halves_the_simulated_ripple(source):
    def ripple_v(farad):
        changes = {"converter.capacitance_f": farad, "converter.arm_inductance_h": 0.02}
        block = simulate(load_scenario(source, changes | {"duration_s": 0.5}))
        return np.ptp(block.v_cap[-200:, 0, 3])

    assert ripple_v(0.012) == pytest.approx(ripple_v(0.006) / 2, rel=0.1)


@pytest.mark.parametrize("preset", preset_names())
@pytest.mark.parametrize("modules", [2, 13])
def test_any_preset_takes_any_number_of_modules(preset, modules):
    usual = load_scenario(preset).truth.capacitance_f
    changes = {"converter.modules": modules, "sensors.voltage_groups": 1, "duration_s": 0.001}
    scenario = load_scenario(preset, changes)
    assert scenario.truth.capacitance_f[:: modules - 1] == [usual[0], usual[-1]]
    assert simulate(scenario).v_cap.shape[2] == modules


@pytest.mark.parametrize(
    ("overrides", "expected_f"),
    [
        ({}, REALISTIC_F),
        ({"truth.capacitance_f": None}, None),
        ({"truth.capacitance_f": 0.005, "converter.capacitance_f": 0.001}, 0.005),
        ({"truth.capacitance_f[1]": 0.004}, [0.004, *REALISTIC_F[1:]]),
        (
            {"truth.spread.capacitance_share": [0.5, 1.5], "converter.modules": 3},
            [0.003, 0.006, 0.009],
        ),
    ],
)
def test_the_true_list_can_still_be_read_and_set(overrides, expected_f):
    for source in ("realistic", load_scenario("realistic")):
        assert load_scenario(source, overrides).truth.capacitance_f == expected_f


@pytest.mark.parametrize(("own", "expected_s"), [({}, 5e-6), ({"time_constant_s": 2e-5}, 2e-5)])
def test_a_true_sensor_follows_the_stated_one_in_a_loaded_scenario_too(own, expected_s):
    base = {"sensors.voltage.time_constant_s": 2e-5, "truth.voltage_sensor": {"gain": 1.01} | own}
    change = {"sensors.voltage.time_constant_s": 5e-6}
    in_two_steps = load_scenario(load_scenario("bench", base), change)
    assert in_two_steps == load_scenario("bench", base | change)
    assert in_two_steps.circuit().voltage_sensor.time_constant_s == expected_s


def test_a_written_scenario_keeps_its_true_values_and_says_so(tmp_path):
    """A recording's modules are what they were, whatever nameplate it is replayed with."""
    path = tmp_path / "scenario.toml"
    path.write_text(scenario_text(load_scenario("realistic")))
    assert (
        load_scenario(path, {"converter.capacitance_f": 0.003}).truth.capacitance_f == REALISTIC_F
    )
    done = mmc_hil("check", path, "--set", "converter.capacitance_f=0.0061")
    assert "warning: converter.capacitance_f changes only what the estimator is told" in done.stderr


def test_an_arms_own_true_values_are_named_too(caplog):
    fixed = load_scenario("realistic", {"truth.lower.esr_ohm": 0.004})
    load_scenario(fixed, {"converter.esr_ohm": 0.003, "truth.lower": None})
    assert not caplog.text
    load_scenario(fixed, {"converter.esr_ohm": 0.003})
    assert "(--set truth.lower.esr_ohm=none)" in caplog.text


def test_the_true_sensor_is_the_stated_one_but_for_the_keys_that_it_has():
    scenario = load_scenario("bench", {"truth.voltage_sensor.gain": 1.01})
    circuit = scenario.circuit()
    assert circuit.voltage_sensor == scenario.sensors.voltage.model_copy(update={"gain": 1.01})
    assert circuit.current_sensor == scenario.sensors.current
    assert scenario.job_settings().sensors.voltage.gain == 1
    restated = load_scenario(tomllib.loads(scenario_text(scenario)), {"sensors.voltage": None})
    assert restated.circuit().voltage_sensor == circuit.voltage_sensor


@pytest.mark.parametrize(
    ("preset", "changes", "cause"),
    [
        ("grid-tied", {"start.blocked_s": 0.1}, "no breaker"),
        ("grid-tied", {"modulation.third_harmonic": 0.1}, "adds none"),
        ("grid-tied", {"grid.active_a": [[0.0, 1.0]]}, "use one or the other"),
        ("grid-tied", {"events[1].index": 0.5}, "set active_a"),
        ("grid-tied", {"grid": None}, "needs a .grid."),
    ],
)
def test_what_the_plant_would_ignore_is_refused_only_for_a_simulation(preset, changes, cause):
    scenario = load_scenario(preset, changes)
    with pytest.raises(InputError, match=cause):
        simulate(scenario)
