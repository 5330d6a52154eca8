import asyncio
import time

import numpy as np
import pytest

import orchestrator
from orchestrator import CoSimulation, InputError, RunError, load_scenario, open_run
from orchestrator.engine.pacing import Pacer
from orchestrator.scenario.loading import preset_names
from orchestrator.testing import assert_error_below, assert_same_estimates

BLIND = "tests.own_estimators:Blind"


@pytest.fixture
def simulation(lab, tmp_path_factory):
    def make(overrides, preset="realistic", **options):
        out = tmp_path_factory.mktemp("run")
        return CoSimulation(
            load_scenario(preset, overrides), out=out, report=False, **lab, **options
        )

    return make


def test_every_public_name_can_be_imported():
    assert all(getattr(orchestrator, name).__name__ == name for name in orchestrator.__all__)


@pytest.mark.parametrize("block_samples", [pytest.param(1, marks=pytest.mark.slow), 7, 333, 5000])
async def test_estimates_depend_on_neither_block_size_nor_broker(
    simulation, in_process, block_samples
):
    common = {"duration_s": 0.1, "estimator.names": ["edge-aware", "compensated", "conventional"]}
    async with simulation(common | {"link.block_samples": block_samples}) as running:
        result = await running.run()
    assert result.summary["link"]["exchanges"] == -(-1000 // block_samples)
    assert_same_estimates(result, in_process("realistic", common))


async def test_single_steps_and_inputs_match_an_event(simulation, in_process):
    async with simulation({"duration_s": 0.05}) as running:
        first = await running.step()
        await running.step(199)
        running.set_inputs({"index": 0.5})
        rest = await running.step(10_000)
        with pytest.raises(EOFError):
            await running.step()
        with pytest.raises(InputError, match="nearest: index"):
            running.set_inputs({"indx": 0.5})
    assert (first.first, len(first), rest.first, len(rest)) == (0, 1, 200, 300)
    scripted = in_process(
        "realistic", {"duration_s": 0.05, "events": [{"time_s": 0.02, "index": 0.5}]}
    )
    assert_same_estimates(running.result, scripted)
    np.testing.assert_array_equal(
        rest.estimates["edge-aware"].voltage_v, scripted.read(200).estimates["edge-aware"].voltage_v
    )
    assert scripted.times(first).tolist() == [0.0001]


async def test_a_step_from_a_product_of_floats_does_not_end_the_run(simulation):
    async with simulation({"duration_s": 0.1}) as running:
        assert len(await running.step(0.07 * running.scenario.sample_hz)) == 700
        assert (await running.run()).summary["samples"] == 1000


async def test_misuse_is_refused(simulation):
    running = simulation({"duration_s": 0.5})
    with pytest.raises(RunError, match="async with"):
        await running.step()
    async with running:
        outcomes = await asyncio.gather(running.step(10), running.step(10), return_exceptions=True)
        assert "already stepping" in str(outcomes[1])
    with pytest.raises(TypeError, match="estimater"):
        CoSimulation(estimater="x")


async def test_a_cancelled_run_keeps_what_it_had(simulation):
    running, started = simulation({"duration_s": 1000}), asyncio.Event()

    async def work():
        async with running:
            await running.step(500)
            started.set()
            await running.run()

    task = asyncio.create_task(work())
    await started.wait()
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled()
    assert open_run(running.result.path).summary["status"] == "interrupted"
    assert running.result.samples >= 500


async def test_run_works_inside_a_running_loop_as_in_a_notebook(in_process):
    assert in_process("balanced", {"duration_s": 0.01}).samples == 100


@pytest.mark.parametrize("preset", sorted(set(preset_names()) - {"hvdc"}))  # see test_presets.py
def test_every_preset_runs_accurately(in_process, preset):
    assert_error_below(in_process(preset), 0.4)


@pytest.mark.parametrize("start_s", [None, 0.03])
def test_errors_are_shares_of_rated_voltage_over_the_scored_part(in_process, start_s):
    overrides = {"duration_s": 0.1, "scoring.start_s": start_s}
    result = in_process("realistic", overrides, estimators=[BLIND])
    errors_pct = np.abs(result.read(300 if start_s else 500).v_cap - 1200) / 12
    scores = result.summary["estimators"][BLIND]
    assert scores["max_error_pct"] == pytest.approx(errors_pct.max())
    assert scores["rms_error_pct"] == pytest.approx(np.sqrt(np.mean(errors_pct**2)))


def test_an_estimator_that_diverges_gets_no_score(in_process):
    options = {"estimator.options": {BLIND: {"bias_v": 1e300}}, "requirements.max_error_pct": 1e9}
    summary = in_process("balanced", {"duration_s": 0.01} | options, estimators=[BLIND]).summary
    assert summary["estimators"][BLIND]["max_error_pct"] is None
    assert any("diverged" in warning for warning in summary["warnings"])
    assert not summary["requirements"][0]["met"]


def test_the_summary_gives_each_faults_detection_delay(in_process):
    events = [
        {"time_s": 0.4, "arm": "upper", "module": 3, "leakage_ohm": 100.0},
        {"time_s": 0.5, "arm": "lower", "module": 5, "capacitance_f": 0.8 * 0.00606},
        {"time_s": 1.6, "arm": "lower", "voltage_sensor": "frozen"},
        {"time_s": 1.7, "arm": "upper", "module": 3, "leakage_ohm": 1e5},
    ]
    summary = in_process("realistic", {"duration_s": 1.8, "events": events}).summary
    faults = {each["kind"]: each for each in summary["faults"] if "-voltage" not in each["kind"]}
    assert len(faults) == len(
        [each for each in summary["faults"] if "-voltage" not in each["kind"]]
    )
    assert (faults["leakage"]["arm"], faults["leakage"]["module"]) == ("upper", 3)
    assert 0 < faults["leakage"]["detection_delay_s"] <= 0.3
    assert 0 < faults["capacitance-loss"]["detection_delay_s"] <= 1
    assert 0 < faults["voltage-sensor"]["detection_delay_s"] <= 0.02


def test_a_voltage_alarms_delay_counts_from_the_true_crossing(in_process):
    events = [{"time_s": 0.3, "dc_link_v": 12_500.0}]
    result = in_process("realistic", {"duration_s": 0.4, "events": events})
    alarm = next(each for each in result.summary["alarms"] if each["kind"] == "over-voltage")
    fault = next(
        each
        for each in result.summary["faults"]
        if all(each[key] == alarm[key] for key in ("kind", "arm", "module"))
    )
    true_v = result.read().v_cap[:, result.arms.index(alarm["arm"]), alarm["module"] - 1]
    assert fault["time_s"] == (np.argmax(true_v > alarm["limit"]) + 1) / 10_000
    assert 0 <= fault["detection_delay_s"] <= 0.01


def test_deep_steps_raise_only_alarms_that_the_true_voltages_bear_out(in_process):
    steps = [(1, 0.5, 25.0), (6, 0.95, 6.0), (8, 0.6, 16.0), (10, 0.9, 8.2)]
    events = [{"time_s": t, "index": m, "load_resistance_ohm": ohm} for t, m, ohm in steps]
    result = in_process("realistic", {"duration_s": 11, "events": events})
    raised = [alarm for alarm in result.alarms() if alarm["active"]]
    assert raised
    for alarm in raised:
        assert alarm["kind"] in ("imbalance", "under-voltage", "over-voltage")
        sample = round(alarm["time_s"] * 10_000) - 1
        true_v = result.read(sample, sample + 1).v_cap[0, result.arms.index(alarm["arm"])]
        true_v -= true_v.mean() * (alarm["kind"] == "imbalance")
        assert alarm["value"] == pytest.approx(true_v[alarm["module"] - 1], abs=6)


async def test_a_paced_run_reports_latency_and_is_never_early(simulation):
    async with simulation({"duration_s": 0.3}, realtime=True) as running:
        summary = (await running.run()).summary
    assert summary["wall_s"] >= 0.299
    latency_s = summary["link"]["latency_s"]
    assert 0.004 < latency_s["p50"] <= latency_s["p90"] <= latency_s["p99"] <= latency_s["max"]
    assert summary["link"]["overruns"] >= 0


async def test_a_block_that_is_a_whole_period_late_is_an_overrun():
    pacer = Pacer(sample_hz=1000)
    pacer.start()
    time.sleep(0.03)
    await pacer.release(0, 10)
    assert pacer.overruns == 1
