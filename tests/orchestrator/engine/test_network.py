import numpy as np
import pytest

from orchestrator import CoSimulation, load_scenario
from orchestrator.testing import assert_same_estimates

BAD = {
    "loss_share": 0.1,
    "delay_s": 0.002,
    "jitter_s": 0.003,
    "outages": [{"start_s": 0.1, "duration_s": 0.02}],
    "seed": 3,
}


def voltages(run):
    return run.read().estimates["edge-aware"].voltage_v


@pytest.mark.parametrize("loop", [{}, {"balancer": {}}], ids=["open", "closed"])
async def test_an_impaired_run_repeats_over_mqtt_at_any_block_size(lab, in_process, tmp_path, loop):
    overrides = {"duration_s": 0.2, "network": BAD} | loop
    scenario = load_scenario("realistic", overrides | {"link.block_samples": 7})
    async with CoSimulation(scenario, out=tmp_path, report=False, **lab) as simulation:
        result = await simulation.run()
    assert_same_estimates(result, in_process("realistic", overrides))
    reseeded = in_process("realistic", overrides | {"network.seed": 4})
    assert not np.array_equal(voltages(result), voltages(reseeded))


def test_loss_takes_its_share_in_whole_packets(in_process):
    result = in_process("realistic", {"network": {"loss_share": 0.2, "packet_samples": 5}})
    lost = np.isnan(result.read().v_arm[:, 0]).reshape(-1, 5)
    assert (lost.all(axis=1) == lost.any(axis=1)).all()
    assert result.summary["lost_samples"] == lost.sum() == pytest.approx(2000, rel=0.1)
    assert np.isfinite(voltages(result)).all()


def test_an_outage_covers_just_its_span(in_process):
    outages = [{"start_s": 0.05, "duration_s": 0.01}]
    block = in_process("realistic", {"duration_s": 0.1, "network.outages": outages}).read()
    assert np.flatnonzero(np.isnan(block.v_arm[:, 0])).tolist() == list(range(500, 600))
    assert np.isfinite(block.v_cap).all()


def test_a_delay_shifts_the_estimates_and_so_adds_error(in_process):
    prompt = in_process("realistic", {"duration_s": 0.3})
    late = in_process("realistic", {"duration_s": 0.3, "network.delay_s": 0.002})
    np.testing.assert_array_equal(voltages(late)[20:], voltages(prompt)[:-20])
    errors_pct = [
        each.summary["estimators"]["edge-aware"]["max_error_pct"] for each in (prompt, late)
    ]
    assert errors_pct[1] > 3 * errors_pct[0]
