"""Small synthetic files, each with one trait of a lab's tools. `expected.json` says which."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from orchestrator.plants.recordings.describe import describe_recording
from tests.orchestrator.plants.recordings.replaying import replay

FOLDER = Path(__file__).with_name("lab_files")
EXPECTED = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))


def paths_of(name):
    if name == "table-units.mat":
        pytest.importorskip("matio")
    return [FOLDER / name, *FOLDER.glob(f"{Path(name).stem}.gates.csv")]


@pytest.mark.parametrize("name", EXPECTED)
def test_it_replays_as_expected(name):
    expected = EXPECTED[name]
    replayed = replay(paths_of(name), FOLDER / "scenario.toml", channels=expected["map"])
    block, first = replayed.block, expected["replay"]
    assert len(block) == first["samples"]
    assert "not applied, unless" not in replayed.warnings
    # COMTRADE's integers hold the voltage to 0.01 V and the current to 0.2 mA.
    v_step, i_step = (0.01, 2e-4) if name.endswith(".cfg") else (1e-9, 1e-6)
    np.testing.assert_allclose(block.v_arm[:4, 0], first["v_arm"], rtol=0, atol=v_step)
    np.testing.assert_allclose(block.i_arm[:4, 0], first["i_arm"], rtol=0, atol=i_step)
    assert block.gates[:4, 0].tolist() == first["gates"]
    lost = np.isnan(block.v_arm).sum() + np.isnan(block.i_arm).sum() + (block.gates < 0).sum()
    repeats = expected["rows"] > len(block)  # a row whose time the next repeats is not replayed
    assert lost == (0 if repeats else expected.get("lost_values", 0))
    if "start_s" in expected:
        assert replayed.origin / 10_000 == pytest.approx(expected["start_s"], abs=1e-12)
    # In every row, and not only the first four, the voltage is that of the inserted modules.
    misfit_v = block.v_arm[:, 0] - 50 * block.gates[:, 0].sum(axis=1)
    assert np.nanmax(np.abs(misfit_v)) < (3 if "instek-fast" in name else 2)  # counts of 2 V


@pytest.mark.parametrize("name", EXPECTED)
def test_check_lists_it_as_expected(name):
    expected, listing = EXPECTED[name], "\n".join(map(describe_recording, paths_of(name)))
    names = re.findall(r"(?m)^ +\d+  (\S+(?: \S+)*)", listing)
    names += [name.rpartition(".")[2] for name in names]
    assert set(map(str.lower, expected["channels"])) <= set(map(str.lower, names))
    assert float(re.search(r"rate: (\S+) Hz", listing)[1]) == pytest.approx(
        expected["rate_hz"], rel=1e-4
    )
    assert re.search(r", (\d+) rows", listing)[1] == str(expected["rows"])
    if "start_s" in expected:
        start_s = float(re.search(r"starting at (\S+) s", listing)[1])
        assert start_s == pytest.approx(expected["start_s"], abs=1e-12)


def test_a_spice_file_and_a_modelica_result_go_by_their_own_names():
    assert ": SPICE raw, " in describe_recording(FOLDER / "spice-raw.raw")
    listing = describe_recording(FOLDER / "modelica-result.mat")
    assert ": Modelica result, " in listing
    assert "not read: p0 (constant), p1 (constant)" in listing


def test_a_tdms_scale_that_cannot_be_applied_is_named_with_its_channel(capfd):
    warnings = replay(FOLDER / "tdms-unknown-scale.tdms", FOLDER / "scenario.toml").warnings
    assert "v_arm_upper is raw, since its scale (Reciprocal) cannot be applied" in warnings
    assert "nptdms says: Unsupported scale type" in warnings
    assert not capfd.readouterr().err
