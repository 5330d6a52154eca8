"""The listing, on instruments' own files and on synthetic ones."""

import re
from pathlib import Path

import numpy as np
import pytest

from orchestrator.plants.recordings.describe import describe_recording, is_recording
from orchestrator.plants.recordings.readers.table import open_source
from orchestrator.scenario.recording_keys import RecordingSettings
from plant_models.errors import InputError
from tests.needs import need_shared
from tests.orchestrator.plants.recordings.replaying import clean_table, csv_text, saved

# Rows, time step, first time, and one channel with its unit and first value.
READINGS = {
    "rigol_ds4024.csv": (1356, 2e-6, -1.356e-3, "CH1", "Volt", 0.03125),
    "rigol_ds1102e.csv": (600, 20e-9, -5.9999998e-6, "CH1", "Volt", 4.4),
    "keysight_2ch.csv": (2000, 1e-9, -1e-6, "1", "Volt", -402.01005e-6),
    "tek_mso64_analog.csv": (186, 40e-12, -999.966406e-9, "REF7", "V", -0.148),
    "tek_mso64_digital.csv": (2500, 40e-12, -49.9620312e-9, "REF1_D7", "", 1),
    "labview_decimal_comma.lvm": (10, 39.0625e-6, 0, "Excitation (Trigger)", "Newtons", 0.914018),
    "labview_comments.lvm": (9, None, 0, "Pressão ABS. (MPa)", "MPa", 1.833787),
    "labview_interleaved.tdms": (2, 0.96, 124300.04, "Mod2/ai0", "", 10.224817276000977),
    "comtrade_2013_ascii.cfg": (40, 1 / 1200, 0, "IA", "A", -9.39605712890625),
    "comtrade_1999_binary.cfg": (5, 1 / 15360, 0, "VA", "kV", -24979 * 0.000361849),
}


@pytest.mark.parametrize("name", READINGS)
def test_instruments_own_files(name):
    rows, step_s, start_s, channel, unit, value = READINGS[name]
    listing = describe_recording(need_shared("recordings", name))

    def figure(pattern):
        return float(re.search(pattern, listing)[1])

    assert figure(r", (\d+) rows") == rows
    if step_s is None:
        assert "rate: uneven" in listing
    else:
        assert figure(r"Hz, a step of (\S+) s\n") == pytest.approx(step_s, rel=1e-6, abs=0)
    assert figure(r"starting at (\S+) s") == pytest.approx(start_s, rel=1e-9, abs=0)
    assert figure(rf"\n +\d+  {re.escape(channel)} +{unit} +(\S+)") == value


def column(name, channel):
    source = open_source(need_shared("recordings", name), RecordingSettings())
    position = [each.name for each in source.columns].index(channel)
    return np.concatenate(list(source.tables([position])))[:, 0]


def test_a_status_channel_and_uneven_times():
    assert column("comtrade_2013_ascii.cfg", "51A").sum() == 27
    assert column("labview_comments.lvm", "X_Value")[1] == 0.328878


def test_gaps_and_missing_values_are_listed_and_control_characters_are_not(tmp_path):
    table = np.delete(clean_table(), [4, 5], axis=0)
    table[0, 1] = np.nan
    listing = describe_recording(saved(tmp_path, csv_text(table).replace("i_arm", "\x1b[2J")))
    assert "10000 Hz, a step of 0.0001 s; 2 rows are missing" in listing
    assert re.search(r"2  v_arm_upper +\(missing\)", listing)
    assert "\x1b" not in listing


def test_scenarios_and_presets_are_not_recordings(tmp_path):
    assert not any(map(is_recording, [Path("realistic"), Path("realistc"), Path("a.TOML")]))
    assert all(map(is_recording, [Path("a.CSV.gz"), Path("a.mat"), saved(tmp_path, "", "a.log")]))
    with pytest.raises(InputError, match=r"absent\.csv: No such file"):
        describe_recording(tmp_path / "absent.csv")


def test_a_time_whose_twin_serves_no_channel_is_listed(tmp_path):
    time_s, volts, _, gates, _ = clean_table().T
    table = np.column_stack([time_s + 1e9, time_s, volts, time_s, gates])
    text = "\n".join(",".join(map(repr, row)) for row in table.tolist())
    path = saved(tmp_path, f"Timestamp,Time,v,Time.1,g\n{text}\n")
    assert "Time.1" in describe_recording(path)
