import math

import numpy as np
import pytest

from orchestrator import CoSimulation, load_scenario
from tests.orchestrator.results.by_hand import filled, recorded

NAME = "conventional"


def scores_of(run):
    return run.summary["estimators"][NAME]


def test_errors_are_those_of_the_second_half(tmp_path):
    estimate_v = filled(8, 90)
    estimate_v[3] = 0  # the last sample of the first half
    estimate_v[4, 0, 0], estimate_v[6, 1, 0] = 93, 86
    run = recorded(tmp_path, filled(8, 90), {"voltage_v": estimate_v})
    assert run.summary["scored_from_s"] == 0.005
    assert scores_of(run) == {
        "max_error_pct": 4,  # of the rated 100 V, not of the true 90 V
        "rms_error_pct": math.sqrt((3**2 + 4**2) / 16),
        "max_error_at": {"time_s": 0.007, "arm": "lower", "module": 1},
        "within_3_std_share": None,
        "capacitance_error_pct": None,
        "capacitance_std_pct": None,
        "capacitance_within_3_std_share": None,
        "capacitances_unknown": None,
        "convergence_s": None,
    }


@pytest.mark.parametrize(
    ("last_stray", "error_v", "overrides", "expected_s"),
    [
        (36, 2.0, {}, 0.0),
        (36, -2.1, {}, 0.037),
        (36, np.nan, {}, 0.037),
        (36, 4.0, {"scoring.convergence_band_pct": 5.0}, 0.0),
        (899, 3.0, {}, 0.9),
        (900, 3.0, {}, None),  # it holds for less than a tenth of the run
        (899, 3.0, {"modulation.output_hz": 5.0}, None),  # and here for less than a cycle
    ],
)
def test_convergence_ends_after_the_last_error_outside_the_band(
    tmp_path, last_stray, error_v, overrides, expected_s
):
    true_v, estimate_v = filled(1000, 100), filled(1000, 100)
    estimate_v[[5, last_stray], 1, 0] += error_v
    true_v[:, 0, 1] = np.nan  # a module with no probe
    run = recorded(tmp_path, true_v, {"voltage_v": estimate_v}, overrides=overrides)
    assert scores_of(run)["convergence_s"] == expected_s


def test_errors_add_up_over_the_blocks_of_a_long_run(tmp_path):
    estimate_v = filled(100_000, 201)
    estimate_v[40_000, 0, 1], estimate_v[99_999, 1, 1] = 210, 194
    estimates = {"voltage_v": estimate_v, "std_v": filled(100_000, 1)}
    overrides = {"scoring.start_s": 0.0, "converter.dc_link_v": 400.0}
    scores = scores_of(recorded(tmp_path, filled(100_000, 200), estimates, overrides=overrides))
    assert scores["max_error_pct"] == 5
    assert scores["max_error_at"] == {"time_s": 40.001, "arm": "upper", "module": 2}
    assert scores["rms_error_pct"] == pytest.approx(math.sqrt((399_998 + 136) / 400_000) / 2)
    assert scores["within_3_std_share"] == 399_998 / 400_000


def test_within_three_standard_deviations(tmp_path):
    estimate_v = 100 + np.array([[[0, 0], [0, 0]], [[-5.9, 6.0], [6.1, -6.1]]])
    run = recorded(tmp_path, filled(2, 100), {"voltage_v": estimate_v, "std_v": filled(2, 2)})
    assert scores_of(run)["within_3_std_share"] == 0.5


@pytest.mark.parametrize(
    ("start_s", "error_pct"), [(0.0, 9), (0.001, 5), (0.002, 1), (0.004, None)]
)
def test_scoring_starts_that_long_after_the_first_sample(tmp_path, start_s, error_pct):
    estimates = {"voltage_v": filled(4, 100) + np.array([9, 5, 1, 0])[:, None, None]}
    overrides = {"scoring.start_s": start_s}
    run = recorded(tmp_path, filled(4, 100), estimates, overrides=overrides, origin=250_000.0)
    assert scores_of(run)["max_error_pct"] == error_pct
    assert run.summary["scored_from_s"] == pytest.approx(250 + start_s, abs=1e-9)
    assert any("nothing is scored" in w for w in run.summary["warnings"]) == (error_pct is None)


def test_unknown_true_voltages_and_unanswered_samples_are_left_out(tmp_path):
    true_v = filled(10, 100)
    true_v[2] = np.nan
    run = recorded(tmp_path, true_v, {"voltage_v": filled(4, 102), "std_v": filled(4, 1)})
    assert [scores_of(run)[key] for key in ("rms_error_pct", "within_3_std_share")] == [2, 1]
    assert (run.summary["scored_from_s"], run.summary["unestimated_samples"]) == (0.003, 6)


@pytest.mark.parametrize("wild_v", [np.nan, np.inf, 1e200])
def test_one_wild_estimate_leaves_no_score(tmp_path, wild_v):
    estimate_v = filled(100_000, 100)
    estimate_v[50_000, 0, 0] = wild_v
    run = recorded(tmp_path, filled(100_000, 100), {"voltage_v": estimate_v})
    assert scores_of(run)["max_error_pct"] is scores_of(run)["rms_error_pct"] is None
    assert "diverged" in run.summary["warnings"][0]


def capacitance_error_pct(folder, overrides, **facts):
    capacitance_f = filled(4, 1)
    capacitance_f[-1] = [[0.0101, 0.008], [0.011, 0.01]]
    estimates = {"voltage_v": filled(4, 100), "capacitance_f": capacitance_f}
    run = recorded(folder, filled(4, 100), estimates, overrides=overrides, **facts)
    return scores_of(run)["capacitance_error_pct"]


def falls(time_s):
    return {"time_s": time_s, "arm": "upper", "module": 2, "capacitance_f": 0.008}


@pytest.mark.parametrize(
    ("overrides", "error_pct"),
    [
        ({}, 20),
        ({"truth.upper.capacitance_f": [0.01, 0.008]}, 10),
        ({"events": [falls(0.003)]}, 10),
        ({"events": [falls(0.004)]}, 20),  # it takes effect after the last sample
        ({"events": [falls(0.002), falls(0.001) | {"capacitance_f": 1.0}]}, 10),
        ({"fmu.start_values.capacitance_f_upper_2": 0.008}, 10),
        ({"fmu.start_values.capacitance_f_upper_2": 1.0, "events": [falls(0.0)]}, 10),
        ({"fmu.start_values.capacitance_f_lower_2": 0.008}, 25),
    ],
)
def test_the_capacitance_error_is_the_worst_modules_at_the_end(tmp_path, overrides, error_pct):
    assert capacitance_error_pct(tmp_path, overrides) == pytest.approx(error_pct)


def test_capacitances_are_held_against_their_standard_deviations(tmp_path):
    estimates = {key: filled(4, 1) for key in ("voltage_v", "capacitance_f", "capacitance_std_f")}
    estimates["capacitance_f"][-1] = [[0.01029, 0.00969], [0.007, 0.012]]  # the truth is 0.01
    estimates["capacitance_std_f"][-1] = [[0.0001, 0.0001], [0.0009, 0.00071]]
    run = recorded(tmp_path, filled(4, 1), estimates)
    assert scores_of(run)["capacitance_std_pct"] == pytest.approx(9)
    assert scores_of(run)["capacitance_within_3_std_share"] == 0.5
    assert scores_of(run)["capacitances_unknown"] == 1  # lower 1 is vague, but surely not 0.01
    (warning,) = run.summary["warnings"]
    assert "1 of 4 capacitances are still no better than the nameplate (lower 2)" in warning
    assert "over 7 % of it" in warning


def test_a_run_says_so_until_it_has_learnt_the_capacitances(in_process):
    idle = in_process("realistic", {"duration_s": 0.2, "load.resistance_ohm": 1e5}).summary
    assert idle["estimators"]["edge-aware"]["capacitances_unknown"] == 16
    assert "16 of 16 capacitances are still no better than the nameplate:" in str(idle["warnings"])
    assert in_process("realistic", {"duration_s": 0.2}).summary["warnings"] == []


@pytest.mark.parametrize(
    ("truth", "error_pct"),
    [({"seed": 3}, None), ({"capacitance_f": 0.01}, 20), ({"lower": {"capacitance_f": 0.01}}, 20)],
)
def test_a_rigs_capacitors_are_not_taken_to_be_the_nameplates(tmp_path, truth, error_pct):
    facts = {"plant": "udp://127.0.0.1:12000", "signals": {"v_cap": None}}
    assert capacitance_error_pct(tmp_path, {"truth": truth}, **facts) == pytest.approx(error_pct)


def test_another_plants_capacitance_is_scored_only_if_it_is_stated(tmp_path):
    assert capacitance_error_pct(tmp_path / "a", {}, plant="theirs.fmu") is None
    mapped = {
        "truth.capacitance_f": 0.01,
        "channels.capacitance_f_upper_2": {"source": "C2_mF", "scale": 0.001, "offset": 0.002},
        "fmu.start_values.C2_mF": 6.0,
    }
    assert capacitance_error_pct(tmp_path / "b", mapped, plant="theirs.fmu") == pytest.approx(10)


async def test_what_a_script_sets_is_the_truth_also_in_a_replay(tmp_path, in_process):
    event = {"time_s": 0.1, "arm": "upper", "module": 3, "capacitance_f": 0.004}
    events = [event, {"time_s": 0.1, "arm": "lower", "module": 2, "switch": "shorted"}]
    expected = in_process("realistic", {"duration_s": 0.2, "events": events}).summary
    scenario = load_scenario("realistic", {"duration_s": 0.2})
    async with CoSimulation(scenario, in_process=True, out=tmp_path, report=False) as simulation:
        await simulation.step(1000)
        simulation.set_inputs({"capacitance_f_upper_3": 0.004, "switch_lower_2": 3})
        run = await simulation.run()
    for summary in (run.summary, in_process(tmp_path, plant=tmp_path).summary):
        errors = (
            s["estimators"]["edge-aware"]["capacitance_error_pct"] for s in (summary, expected)
        )
        assert next(errors) == pytest.approx(next(errors))
        assert summary["faults"] == expected["faults"]
        assert {fault["kind"] for fault in summary["faults"]} >= {
            "capacitance-loss",
            "switch-fault",
        }


def test_balance_is_the_worst_arms_over_the_last_fifth_of_a_second(tmp_path):
    true_v, clamp_a = filled(300, 100), np.ones((300, 2, 1), np.float32)
    true_v[:100, 0, 0], clamp_a[:100] = 0, 50
    true_v[100:200, 1, 0], true_v[100:, 0, 1], clamp_a[100:200, 0] = 106, 102, 4
    run = recorded(tmp_path, true_v, signals={"i_clamp": clamp_a})
    assert run.summary["balance"] == {"spread_v": 3, "clamp_current_a": 2.5}


def test_an_arms_clamp_currents_are_summed(tmp_path):
    true_v, clamp_a = np.ones((4, 2, 3)), np.full((4, 2, 2), [1, 2], np.float32)
    signals = {"i_clamp": clamp_a}
    run = recorded(tmp_path, true_v, overrides={"converter.modules": 3}, signals=signals)
    assert run.summary["balance"]["clamp_current_a"] == 3


@pytest.mark.filterwarnings("error")
def test_balance_is_unknown_if_a_module_is(tmp_path):
    true_v = filled(300, 100)
    true_v[:, 0, 0] = np.nan
    assert recorded(tmp_path, true_v).summary["balance"]["spread_v"] is None
