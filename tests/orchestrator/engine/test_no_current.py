"""A recording with no arm currents."""

import numpy as np
import pandas
import pytest

from orchestrator import InputError, export_run
from orchestrator.testing import assert_same_estimates

SENSORLESS = ["current-sensorless"]


def test_it_is_estimated_with_its_current_and_stays_protected(in_process, tmp_path):
    leak = {"time_s": 0.3, "arm": "upper", "module": 8, "leakage_ohm": 10.0}
    keys = {"duration_s": 0.4, "modulation.carrier_hz": 1730.0}
    measured = in_process("balanced", keys | {"events": [leak]}, estimators=SENSORLESS)
    path = tmp_path / "rig.csv"
    measured.to_pandas().filter(regex="^(time|v_arm|gate|v_cap)").to_csv(path, index=False)
    result = in_process("balanced", keys, estimators=SENSORLESS, plant=path, report=True)
    assert_same_estimates(result, measured)
    kinds = {alarm["kind"] for alarm in result.alarms()}
    assert "under-voltage" in kinds
    assert "current-sensor" not in kinds
    assert result.summary["lost_samples"] == 0
    export_run(result, tmp_path / "out.csv")
    found_a = pandas.read_csv(tmp_path / "out.csv")["i_est_lower"][2000:3000]
    true_a = measured.read(2000, 3000).i_arm[:, 1]
    assert np.sqrt(np.mean((found_a - true_a) ** 2) / np.mean(true_a**2)) < 0.1
    with pytest.raises(InputError, match="i_arm_upper is missing"):
        in_process("balanced", keys, estimators=[*SENSORLESS, "conventional"], plant=path)
