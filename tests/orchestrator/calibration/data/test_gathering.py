"""Signals that cannot be calibrated are refused by name, and nothing is written."""

import numpy as np
import pytest

from orchestrator import InputError, calibrate
from tests.orchestrator.calibration.made_up import SCENARIO, changed, leg_columns, swapped
from tests.rig_table import write_recording

LEG = leg_columns()
ROWS = np.arange(len(LEG["time"]))
OTHER_ARM = [(f"gate_upper_{j}", f"gate_lower_{j}") for j in range(1, 5)]
SIGNALS = {
    "is too short": changed(LEG, "", lambda each: each[:500]),
    "lower arm's voltage never changes": changed(LEG, "v_arm_lower", np.zeros_like),
    "current never changes": changed(LEG, "i_arm", np.zeros_like),
    "current are lost": changed(LEG, "i_arm", lambda a: np.where(a > 0, np.nan, a)),
    "voltage are lost": changed(LEG, "v_arm", lambda v: np.where(ROWS % 2, np.nan, v)),
    "gates are lost": changed(LEG, "gate_upper_2", lambda gate: np.where(ROWS % 2, np.nan, gate)),
    "swapped with those of the lower arm": swapped(LEG, *OTHER_ARM),
    "voltage's scale": changed(LEG, "v_arm", lambda v: v / 1000),
    "reference column does not fit": changed(LEG, "reference", lambda r: 2 * r - 1),
    "change only once in 2 samples": changed(LEG, "gate", lambda gate: gate[ROWS // 2 * 2]),
}


@pytest.mark.parametrize("cause", SIGNALS)
def test_signals_that_cannot_be_calibrated(tmp_path, cause):
    path = write_recording(SIGNALS[cause], tmp_path / "rig.parquet")
    with pytest.raises(InputError, match=cause):
        calibrate(SCENARIO, path, out=tmp_path / "new.toml")
    assert list(tmp_path.iterdir()) == [path]
