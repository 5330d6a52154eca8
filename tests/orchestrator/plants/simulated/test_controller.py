"""The user's own converter controller, as a class and as an FMU."""

import csv

import numpy as np
import pytest

from orchestrator import (
    ConverterController,
    CoSimulation,
    InputError,
    RunError,
    load_scenario,
    open_run,
)
from orchestrator.plants.rig.opening import open_rig
from orchestrator.plants.simulated.simulation import open_simulation, simulate
from orchestrator.scenario.loading import scenario_text
from orchestrator.signals import join_blocks
from tests.fmus.foreign import foreign_members, packed
from tests.needs import ROOT
from tests.orchestrator.plants.rig.rigs import emulator_thread, free_url, read_all
from tests.processes import mmc_hil

EXAMPLE = ROOT / "examples" / "controller_fmu"
AS_A_CLASS = {
    "controller.source": "examples.converter_controller:CurrentControl",
    "controller.inputs": None,
    "controller.outputs": None,
}
SHORT = {"duration_s": 0.1}
QUICK = {"estimators": "tests.own_estimators:Blind"}


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    """The example's scenario, with its FMU packed."""
    files = [EXAMPLE / "modelDescription.xml", *EXAMPLE.glob("sources/*")]
    members = {file.relative_to(EXAMPLE).as_posix(): file.read_bytes() for file in files}
    fmu = packed(tmp_path_factory.mktemp("example") / "controller.fmu", members)
    return load_scenario(EXAMPLE / "scenario.toml", SHORT | {"controller.source": fmu})


def scripted(script, preset="realistic", overrides=None, **keys):
    """A scenario whose controller is the function `script`, and what that was shown."""
    seen = []

    class Scripted(ConverterController):
        def step(self, measured):
            seen.append(measured)
            return script(measured)

    changes = {"duration_s": 0.01, "controller": {"source": Scripted} | keys}
    return load_scenario(preset, changes | (overrides or {})), seen


def assert_same_signals(block, other, rounding=0):
    for name, values in block.arrays().items():
        np.testing.assert_allclose(other.arrays()[name], values, 0, rounding, err_msg=name)


def test_both_examples_give_the_same_run_and_hold_the_current(example, in_process):
    as_fmu, as_class = in_process(example), in_process(example, AS_A_CLASS)
    assert_same_signals(as_fmu.read(), as_class.read(), 1e-6)  # a compiler may fuse operations
    last_cycle = as_fmu.read(-200)
    phasor_a = 2j * np.mean(
        last_cycle.i_out[:, 0] * np.exp(-100j * np.pi * as_fmu.times(last_cycle))
    )
    assert abs(phasor_a - 300) < 0.02 * 300
    assert as_fmu.summary["estimators"]["edge-aware"]["max_error_pct"] < 0.6


def test_it_steps_at_its_period_and_acts_after_its_delay_and_the_modulators_latency():
    scenario, seen = scripted(
        lambda measured: {"reference": [measured.time_s, 0.5]}, period_s=0.001, delay_s=0.0023
    )
    block = simulate(scenario)
    assert [each.time_s for each in seen] == pytest.approx(np.arange(1, 10) / 1000)
    # Seen at sample 10, due at 33, applied at 34, and so first reported at 35.
    assert block.reference[33, 0] > 0.05
    assert block.reference[34:54, 0].tolist() == [0.001] * 10 + [0.002] * 10
    for name in ("v_arm", "i_arm", "gates", "v_out"):
        np.testing.assert_array_equal(getattr(seen[2], name), getattr(block, name)[29])


@pytest.mark.parametrize("samples", [3, 29])
def test_a_delay_just_under_a_whole_sample_as_a_float_is_not_cut_short(samples):
    delay_s = samples / 1e4
    assert delay_s * 1e4 < samples
    scenario, _ = scripted(lambda _: {"reference": [0.0, 0.5]}, period_s=0.001, delay_s=delay_s)
    assert np.argmax(simulate(scenario).reference[:, 0] == 0) == 10 + samples + 1


def test_it_sees_a_broken_sensor_as_broken_and_the_grid():
    events = {"events": [{"time_s": 0.005, "arm": "a_lower", "current_sensor": "zero"}]}
    scenario, seen = scripted(lambda _: {"reference": [0.5] * 6}, "grid-tied", events)
    block = simulate(scenario)
    np.testing.assert_array_equal([each.i_arm for each in seen], block.i_arm[:-1])
    assert seen[49].i_arm[1] != seen[50].i_arm[1] == 0
    assert seen[49].v_grid[0] == pytest.approx(scenario.grid.peak_v, rel=0.05)


def test_it_can_set_the_gates_or_only_offsets():
    pattern = [[1, 0, 1, 0, 1, 0, 1, 0], [0, 0, 0, 0, 1, 1, 1, 1]]
    block = simulate(scripted(lambda _: {"gates": pattern}, sets="gates")[0])
    assert (block.gates[3:] == pattern).all()
    offsets = np.zeros((2, 8))
    offsets[1, 2] = 0.03
    block = simulate(scripted(lambda _: {"signed_offset": offsets}, sets="offsets")[0])
    event = {"time_s": 1e-4, "arm": "lower", "module": 3, "signed_offset": 0.03}
    by_event = simulate(load_scenario("realistic", {"duration_s": 0.01, "events": [event]}))
    np.testing.assert_array_equal(block.v_cap, by_event.v_cap)
    assert block.signed_offset[:2, 1, 2].tolist() == pytest.approx([0, 0.03])


def balancing(overrides=None):
    def script(measured):
        surplus = (measured.v_est - measured.v_est.mean(axis=1, keepdims=True)) / 1200
        return {"signed_offset": np.clip(-5 * surplus, -0.05, 0.05)}

    overrides = {"duration_s": 0.03} | (overrides or {})
    return scripted(script, overrides=overrides, sets="offsets", estimates_period_s=0.001)


async def test_it_gets_the_nodes_estimates_a_period_late_however_the_run_is_stepped(
    lab, in_process, tmp_path
):
    scenario, seen = balancing()
    async with CoSimulation(scenario, out=tmp_path, report=False, **lab) as simulation:
        for samples in (1, 13, 77):
            await simulation.step(samples)
        block = (await simulation.run()).read()
    estimates = block.estimates["edge-aware"]
    for measured in seen[209:219]:
        assert measured.estimate_time_s == pytest.approx(0.02)
        np.testing.assert_array_equal(measured.v_est, estimates.voltage_v[199])
        np.testing.assert_array_equal(measured.v_std, estimates.std_v[199])
    assert (seen[0].v_est == 1200).all()
    assert_same_signals(block, in_process(scenario, {"link.block_samples": 7}).read())
    assert_same_signals(block, simulate(scenario))  # which has no node, as the emulator has none


def test_the_network_delays_and_loses_its_estimates(in_process):
    network = {"delay_s": 0.002, "outages": [{"start_s": 0.02, "duration_s": 0.01}]}
    scenario, seen = balancing({"network": network})
    in_process(scenario)
    assert [seen[k].estimate_time_s for k in (128, 129, -1)] == pytest.approx([0.009, 0.01, 0.02])


async def test_the_emulator_gives_the_same_samples(example):
    url = free_url("tcp", "format=raw&types=float64&extra=reference_*")
    scenario = load_scenario(
        example, {"rig.connect_timeout_s": 60.0, "rig.silence_timeout_s": 60.0}
    )
    with emulator_thread(scenario, url):
        async with open_rig(url, scenario, allow_commands=False) as rig:
            block = await read_all(rig)
    assert block.reference is not None
    assert_same_signals(block, simulate(scenario))


@pytest.mark.slow
def test_a_sweep_varies_its_options(example, in_process, tmp_path):
    (tmp_path / "leg.toml").write_text(scenario_text(example))
    grid = ("--grid", "controller.options.peak_a=100.0,300.0")
    done = mmc_hil("sweep", tmp_path / "leg.toml", *grid, "--workers", 1, "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    with (tmp_path / "out" / "results.csv").open(newline="") as file:
        low, high = (float(row["max_error_pct"]) for row in csv.DictReader(file))
    assert low != high == in_process(example).summary["estimators"]["edge-aware"]["max_error_pct"]


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda m: 1 / 0, r"(?s)failed at 0\.005 s: ZeroDivisionError"),
        (lambda m: m.v_est[0], "no estimates unless controller.estimates_period_s"),
        (lambda m: {"reference": [0.5, np.nan]}, "reference_lower = nan, not a finite number"),
        (lambda m: {"reference": [4800, 0.5]}, "reference_upper must be from -1 to 2, not 4800"),
        (lambda m: {"reference": 0.5}, r"shape \(\), not \(2,\)"),
        (lambda m: {"reference": [0.5j, 0.5]}, "not as numbers"),
        (lambda m: {"gates": np.ones((2, 8))}, "controller.sets = 'references' it may give"),
        (lambda m: {"blocked": 0.4}, "blocked = 0.4, not 0 or 1"),
        (lambda m: [0.5, 0.5], "must return a dictionary"),
    ],
)
def test_a_mistake_ends_the_run_with_its_cause_and_keeps_the_samples(
    in_process, tmp_path, mistake, cause
):
    scenario, _ = scripted(lambda m: mistake(m) if m.time_s > 0.00495 else {"reference": [0.5] * 2})
    with pytest.raises(RunError, match=cause):
        in_process(scenario, out=tmp_path, **QUICK)
    run = open_run(tmp_path)
    assert (run.summary["status"], run.samples) == ("failed", 50)
    assert np.isfinite(run.read().estimates[QUICK["estimators"]].voltage_v).all()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"controller.inputs.i_arm_upper": "iTopp"}, "no such input as 'iTopp'; the nearest: iTop"),
        ({"controller.inputs.i_arm_upper": "mTop"}, "no such input as 'mTop'"),
        ({"controller.inputs.i_arm_upper": None}, "its input iTop is fed by nothing"),
        ({"controller.inputs.v_arm_upper": "iTop"}, "its input iTop is fed twice"),
        ({"controller.inputs.v_cap_upper_1": "iTop"}, "inputs.v_cap_upper_1: unknown key"),
        ({"controller.inputs.v_est_upper_1": "iTop"}, "estimates_period_s"),
        ({"controller.outputs.reference_lower": None}, "gives no reference_lower"),
        ({"controller.outputs": None}, "gives no reference, though"),
        ({"controller.options.peek_a": 1.0}, "the nearest: peak_a"),
        ({"controller.period_s": 0.00025}, "whole number of samples"),
        ({"controller.source": "missing.fmu"}, "no such file"),
        (AS_A_CLASS | {"controller.options.peek_a": 1.0}, "its options: peak_a"),
        (AS_A_CLASS | {"controller.source": "nowhere:Class"}, "cannot load"),
        (
            AS_A_CLASS | {"controller.source": "examples.own_controller:ProportionalIntegral"},
            "goes into balancer.controller",
        ),
    ],
)
def test_a_wrong_map_or_name_is_refused_before_the_run(example, changes, cause):
    with pytest.raises(InputError, match=cause):
        simulate(load_scenario(example, changes))


def test_an_fmi_3_controller_is_scaled_both_ways_and_its_failure_keeps_the_samples(tmp_path):
    """After step k its array `arm` holds k·gain and −drive, and step 1000 fails."""
    controller = {
        "source": packed(tmp_path / "theirs.fmu", foreign_members(3)),
        "options": {"gain": 0.01},
        "inputs": {"time": {"source": "drive", "scale": 1e-3, "sign": -1}},
        "outputs": {"reference": {"source": "arm", "scale": 1e-3, "offset": 0.4}},
    }
    scenario = load_scenario("realistic", {"controller": controller})
    with open_simulation(scenario) as simulation:
        first = simulation.advance(100)
        with pytest.raises(
            RunError, match=r"theirs\.fmu failed in its step from 0\.0999"
        ) as caught:
            simulation.advance(2000)
    block = join_blocks([first, caught.value.block])
    assert len(block) == 1000
    assert block.reference[501] == pytest.approx([0.4 + 500 * 1e-5, 0.4 + 0.05])
