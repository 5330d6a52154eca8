"""`link.estimates_every`: fewer estimates, and nothing else changed."""

import numpy as np
import pytest

from orchestrator import CoSimulation, load_scenario
from orchestrator.report.run_charts import RunCharts
from orchestrator.report.window import Window
from tests.nodes import outsider, serving, simulation

EVERY = 7
FROZEN = {"time_s": 0.06, "arm": "upper", "current_sensor": "frozen"}


def assert_thinned(block, whole):
    kept = (block.first + np.arange(len(block))) % EVERY == EVERY - 1
    for quantity, values in block.estimates["edge-aware"].arrays().items():
        assert (values[kept] == whole.estimates["edge-aware"].arrays()[quantity][kept]).all()
        assert np.isnan(values[~kept]).all()


@pytest.mark.parametrize(
    "keys",
    [
        {"link.block_samples": 5},
        {"balancer": {}},
        {"network": {"delay_s": 0.002, "loss_share": 0.02}},
        {"storage": {"keep_s": 0.2, "alarm_windows": 0}, "duration_s": 0.6},
    ],
    ids=lambda keys: next(iter(keys)),
)
def test_the_rest_of_a_run_is_as_with_every_estimate(in_process, keys):
    keys = {"duration_s": 0.1, "events": [FROZEN], "scoring.start_s": 0.05} | keys
    whole = in_process("realistic", keys | {"storage": None})
    run = in_process("realistic", keys | {"link.estimates_every": EVERY})
    block, every = run.read(), whole.read()
    assert_thinned(block, every.rows(block.first))
    assert list(run.alarms()) == list(whole.alarms()) != []
    assert run.summary["unestimated_samples"] == 0
    errors_pct = np.abs(every.estimates["edge-aware"].voltage_v - every.v_cap)[503::EVERY] / 12
    scores = run.summary["estimators"]["edge-aware"]
    assert scores["max_error_pct"] == pytest.approx(errors_pct.max())
    assert scores["rms_error_pct"] == pytest.approx(np.sqrt(np.mean(errors_pct**2)))
    assert scores["capacitance_error_pct"] > 0
    charts = {chart.key: chart for chart in RunCharts(Window(run))}
    estimate = charts["voltages"].views["upper arm"][0]
    assert np.isfinite(estimate.y).mean() > 0.9
    assert np.nanmin(np.diff(estimate.x)) <= EVERY / 1e4 + 1e-9
    assert "capacitance" in charts


@pytest.mark.parametrize("older", [False, True])
async def test_fewer_travel_and_an_older_nodes_are_thinned_here(
    lab, tmp_path, in_process, monkeypatch, older
):
    if older:
        monkeypatch.setattr("estimator_node.served_run.EVERY", "a field that it does not know")
    url, keys = lab["broker"], {"duration_s": 0.1}
    async with serving(url, "thin"), outsider(url) as listener:
        await listener.subscribe("mmc-hil/v1/replies/thin/+")
        thin = keys | {"link.estimates_every": EVERY}
        async with simulation(url, tmp_path / "run", thin, "thin") as running:
            stepped = await running.step(700)
            run = await running.run()
        sizes = (len(message.payload) async for message in listener.messages)
        size = await anext(each async for each in sizes if each > 10_000)
    assert size == pytest.approx(16 * 20 * 700 / (1 if older else EVERY), rel=0.05)
    whole = in_process("realistic", keys).read()
    assert_thinned(stepped, whole.rows(0, 700))
    assert_thinned(run.read(), whole)
    assert run.summary["warnings"] == in_process("realistic", thin).summary["warnings"]
    assert len(np.load(run.path / "estimates/0/voltage_v.npy")) == 1000 // EVERY


async def test_a_run_too_short_for_one_estimate_says_so(tmp_path):
    scenario = load_scenario("realistic", {"duration_s": 0.001, "link.estimates_every": 50})
    async with CoSimulation(scenario, in_process=True, out=tmp_path / "run") as running:
        run = await running.run()
    assert "the last 10 samples have no estimates" in run.summary["warnings"]
