import numpy as np
import pytest

from orchestrator.results.requirements import missed
from orchestrator.scenario.sections import Requirements
from tests.orchestrator.results.by_hand import alarm, filled, recorded

MEASURED = {  # no two alike
    "max_error_pct": 8,
    "rms_error_pct": 2,
    "capacitance_error_pct": 50,
    "latency_p99_s": 0.099,
    "lost_samples": 4,
    "overruns": 7,
    "alarms": 3,
    "detection_delay_s": 0.004,
    "backlog_s": 1.5,
    "unestimated_samples": 5,
}
LINK = {
    "latency_s": {"p50": 0.05, "p90": 0.09, "p99": 0.099, "max": 0.1},
    "overruns": 7,
    "max_backlog_s": 1.5,
}


def summary_with(folder, limits):
    first = {"voltage_v": filled(8, 100), "capacitance_f": filled(8, 0.75)}
    first["voltage_v"][5, 0, 0] = 108
    second = {"voltage_v": filled(8, 100), "capacitance_f": filled(8, 0.5)}
    measured = np.zeros((13, 2))
    measured[2:6] = measured[8, 0] = np.nan  # one arm's loss is not the sample's
    overrides = {
        "converter.capacitance_f": 0.5,
        "estimator.names": ["rls", "adaline"],
        "requirements": limits,
        "events": [
            {"time_s": 0.001, "voltage_sensor": "zero"},
            {"time_s": 0.002, "current_sensor": "zero"},
        ],
    }
    alarms = [
        alarm("voltage-sensor", 0.002),
        alarm("voltage-sensor", 0.003, active=False),
        alarm("imbalance", 0.004),
        alarm("current-sensor", 0.006),
    ]
    signals = {"v_arm": measured, "i_arm": measured}
    options = {"overrides": overrides, "alarms": alarms, "signals": signals, "link": LINK}
    return recorded(folder, filled(13, 100), first, second, **options).summary


def test_each_limit_reads_its_own_figure_and_is_met_by_an_equal_one(tmp_path):
    assert MEASURED.keys() == Requirements.model_fields.keys()
    summary = summary_with(tmp_path, MEASURED)
    assert {each["key"]: each["value"] for each in summary["requirements"]} == MEASURED
    assert missed(summary) == []


@pytest.mark.parametrize("key", MEASURED)
def test_a_limit_of_zero_is_a_limit(tmp_path, key):
    lines = missed(summary_with(tmp_path, {key: 0}))
    assert lines == [f"requirements.{key} = 0 is missed: it is {MEASURED[key]}"]


def test_what_cannot_be_measured_is_missed(tmp_path):
    counts = ("lost_samples", "alarms", "unestimated_samples")
    overrides = {"requirements": dict.fromkeys(MEASURED, 1000)}
    run = recorded(tmp_path, filled(4, 100), overrides=overrides, signals={"v_cap": None})
    assert missed(run.summary) == [
        f"requirements.{key} = 1000 is missed: this run cannot measure it"
        for key in MEASURED
        if key not in counts
    ]
