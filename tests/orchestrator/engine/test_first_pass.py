"""A recording's optional second pass."""

import numpy as np
import pytest

from plant_models.errors import InputError

TWICE = {"recording.second_pass": True}


def errors_pct(run):
    block = run.read()
    estimates = block.estimates["edge-aware"]
    return np.abs(estimates.voltage_v - block.v_cap) / 12, estimates.std_v / 12


def test_it_halves_the_largest_error_from_20_ms_on(in_process):
    ratios = []
    for seed in range(3):
        once = in_process(overrides={"truth.seed": seed})
        twice = in_process(overrides=TWICE, plant=once.path)
        error_pct, std_pct = errors_pct(twice)
        assert np.mean(error_pct <= 3 * std_pct) >= 0.95
        ratios.append(error_pct[200:].max() / errors_pct(once)[0][200:].max())
    assert np.median(ratios) <= 0.5


def test_a_capacitor_that_fails_later_does_not_spoil_the_start(in_process):
    event = {"time_s": 0.7, "arm": "upper", "module": 3, "capacitance_f": 0.004}
    once = in_process(overrides={"duration_s": 1.2, "events": [event]})
    twice = in_process(overrides=TWICE | {"duration_s": 1.2}, plant=once.path)
    first_f = twice.read(0, 1).estimates["edge-aware"].capacitance_f[0, 0, 2]
    assert first_f == pytest.approx(0.00576, rel=0.05)
    assert any("upper: the modules changed" in each for each in twice.summary["warnings"])
    assert [(alarm["kind"], alarm["module"]) for alarm in twice.alarms()] == [
        ("capacitance-loss", 3)
    ]


def test_a_first_pass_that_is_not_trusted_is_not_used(in_process):
    once = in_process(overrides={"duration_s": 0.4, "truth.voltage_sensor": {"delay_s": 1e-4}})
    twice = in_process(overrides=TWICE | {"duration_s": 0.4}, plant=once.path)
    assert sum("so it is not used" in each for each in twice.summary["warnings"]) == 2


def test_it_needs_a_recording_and_the_filter(in_process):
    with pytest.raises(InputError, match="needs a recording"):
        in_process(overrides=TWICE)
    once = in_process(overrides={"duration_s": 0.01})
    with pytest.raises(InputError, match="needs the estimator edge-aware"):
        in_process(overrides=TWICE, plant=once.path, estimators=["compensated"])
