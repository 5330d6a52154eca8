"""A name is never taken for a unit, and every factor that is applied is shown."""

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
import scipy.io

from orchestrator.plants.recordings.describe import describe_recording
from tests.orchestrator.plants.recordings.replaying import (
    NAMES,
    SCENARIO,
    assert_reads_as,
    clean_table,
    csv_text,
    replay,
    saved,
)

BARE_NAMES = [
    ("v_pa", "i_pa"),
    ("v_uv", "i_ua"),
    ("V_UV", "I_UA"),
    ("v_uV", "i_uA"),
    ("v_nv", "i_na"),
    ("V_pV", "I_pA"),
    ("V PV", "I NA"),
    ("U / uv", "I / pa"),
    ("V(uv)", "I(La)"),
    ("v(nv)", "i(ma)"),
    ("V(pv)", "I(pa)"),
    ("V(kv)", "Ix(u1:a)"),
    ("V(sec)", "I(Vamp)"),
    ("V(p,n)", "I(ua)"),
    ("U_A", "I_A"),
]


def write(path, names, table):
    columns = dict(zip(names, table.T.copy(), strict=True))
    if path.suffix == ".mat":
        scipy.io.savemat(path, columns)
    elif path.suffix == ".parquet":
        pyarrow.parquet.write_table(pyarrow.table(columns), path)
    else:
        path.write_text(csv_text(table, [f'"{name}"' for name in names]))
    return path


@pytest.mark.parametrize("suffix", [".csv", ".mat", ".parquet"])
@pytest.mark.parametrize(("voltage", "current"), BARE_NAMES)
def test_a_bare_name_brings_no_factor(tmp_path, suffix, voltage, current):
    path = write(tmp_path / f"a{suffix}", ["time", voltage, current, *NAMES[3:]], clean_table())
    replayed = replay(path, channels={"v_arm_upper": voltage, "i_arm_upper": current})
    assert_reads_as(replayed)
    assert (replayed.factors, replayed.warnings) == ("", "")
    assert "multiplied" not in describe_recording(path)


@pytest.mark.parametrize(("name", "ending"), [("i_ma", "ma"), ("I_KA", "KA")])
def test_an_ending_that_may_be_a_unit_is_asked_about(tmp_path, name, ending):
    path = saved(tmp_path, csv_text(names=[*NAMES[:2], name, *NAMES[3:]]))
    replayed = replay(path, channels={"i_arm_upper": name})
    assert_reads_as(replayed)
    assert f"if it is in {ending}, set channels.i_arm_upper.scale" in replayed.warnings


@pytest.mark.parametrize("name", ["I (mA)", "I [mA]", "I / mA", "I in mA", "I(mA)", "I_mA"])
def test_a_stated_unit_is_applied_and_shown_and_a_scale_of_1_stops_it(tmp_path, name):
    table = clean_table() * [1e3, 1, 1e3, 1, 1]
    path = saved(tmp_path, csv_text(table, ["t (ms)", NAMES[1], name, *NAMES[3:]]))
    replayed = replay(path, channels={"i_arm_upper": name})
    assert_reads_as(replayed)
    assert f"{name} is multiplied by 0.001, from mA" in replayed.factors
    assert "t (ms) is multiplied by 0.001, from ms" in replayed.factors
    assert describe_recording(path).count("multiplied by 0.001") == 2

    unscaled = replay(path, channels={"i_arm_upper": {"source": name, "scale": 1}})
    np.testing.assert_array_equal(unscaled.block.i_arm[:, 0], table[:, 2])
    assert name not in unscaled.factors
    assert "scale applies to its numbers as they are" in unscaled.warnings


def test_a_threshold_among_millivolts_is_pointed_out(tmp_path):
    table = clean_table() * [1, 1, 1, 3300, 1]
    path = saved(tmp_path, csv_text(table, [*NAMES[:3], "D (mV)", NAMES[4]]))
    doubtful = replay(path, channels={"gate_upper_1": {"source": "D", "threshold": 1.65}})
    assert "channels.gate_upper_1.threshold applies to its numbers as they" in doubtful.warnings
    meant = replay(path, channels={"gate_upper_1": {"source": "D", "threshold": 1650}})
    assert_reads_as(meant)
    assert meant.warnings == ""


SIGLENT_KEYS = "Record Length,Analog:40\nSample Interval,CH1:0.0001\nVertical Units,{}\n"


@pytest.mark.parametrize("screen", ["us", "ms", "ns", "s"])
@pytest.mark.parametrize(
    ("vertical", "below"),
    [
        ("CH1:V,CH2:A,CH3:V,CH4:V,,", "Second,Volt,Ampere,Volt,Volt"),
        ("CH1:mV,CH2:mA,CH3:V,CH4:V", "Second,Value,Value,Value,Value"),
        ("V,A,V,V", "Second,Volt,Ampere,Volt,Volt"),
    ],
)
def test_siglent_s_screen_units_are_not_those_of_its_numbers(tmp_path, screen, vertical, below):
    header = SIGLENT_KEYS.format(vertical) + f"Horizontal Units,{screen},\nHorizontal Scale,500,\n"
    header += f"Source,CH1,CH2,CH3,CH4\n{below}\n"
    channels = {name: f"CH{k}" for k, name in enumerate(NAMES[1:], 1)}
    replayed = replay(saved(tmp_path, header + csv_text(names=[])), channels=channels)
    assert_reads_as(replayed)
    assert (replayed.factors, replayed.warnings) == ("", "")


def test_phase_a_is_not_taken_for_amperes(tmp_path):
    names = [name.replace("upper", "a_upper") for name in NAMES]
    table = np.column_stack([clean_table(), np.tile([1.0, 2.0, 3.0], (40, 1))])
    path = saved(tmp_path, csv_text(table, [*names, "i_out_a (A)", "i_out_b (A)", "i_out_c (A)"]))
    block = replay(path, converter=SCENARIO["converter"] | {"phases": 3}).block
    assert block.i_out[0, 0] == 1
