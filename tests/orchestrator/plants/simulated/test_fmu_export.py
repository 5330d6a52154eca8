"""`export_fmu` and `mmc-hil fmu`."""

import zipfile

import fmpy
import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from orchestrator.cli.fmu import fmu_command
from orchestrator.plants.simulated.fmu_export import export_fmu
from orchestrator.scenario.loading import load_scenario
from plant_models.errors import InputError


def test_the_command_writes_the_scenarios_values_and_sources_but_no_events(tmp_path):
    app, path = typer.Typer(), tmp_path / "leg.fmu"
    app.command()(fmu_command)
    arguments = ["low-switching", str(path), "--fmi", "3", "--set", "load.resistance_ohm=9"]
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    description = fmpy.read_model_description(path)
    starts = {each.name: each.start for each in description.modelVariables}
    assert description.fmiVersion == "3.0"
    assert (starts["carrier_hz"], starts["load_resistance_ohm"]) == ("200.0", "9.0")
    assert {"sources/fmi3.c", "sources/converter.h"} < set(zipfile.ZipFile(path).namelist())
    assert "events are not part of the FMU" in result.stderr


def test_a_sorted_leg_sorts_by_itself_elsewhere_and_by_the_estimates_in_a_run(tmp_path, in_process):
    path, short = export_fmu("sorted", tmp_path / "leg.fmu"), {"duration_s": 0.1}
    starts = {each.name: each.start for each in fmpy.read_model_description(path).modelVariables}
    assert float(starts["use_external_order"]) == 0
    exported, built_in = in_process("sorted", short, plant=path), in_process("sorted", short)
    np.testing.assert_array_equal(exported.read().gates, built_in.read().gates)


def test_an_fmu_that_could_not_start_is_not_written(tmp_path):
    with pytest.raises(InputError, match="gate_delay_s"):
        export_fmu(load_scenario("realistic", {"sensors.gate_delay_s": 0.007}), tmp_path / "x.fmu")
    assert list(tmp_path.iterdir()) == []


def test_a_file_is_replaced_only_on_request_and_only_by_a_whole_fmu(tmp_path):
    path = tmp_path / "leg.fmu"
    path.write_text("earlier")
    with pytest.raises(InputError, match="it exists"):
        export_fmu("realistic", path)
    with pytest.raises(InputError, match=r"'amiga'; choose from .*x86_64-windows"):
        export_fmu("realistic", path, platforms=["amiga"], overwrite=True)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier"]
    export_fmu("realistic", path, overwrite=True)
    assert path.read_bytes() == export_fmu("realistic", tmp_path / "again.fmu").read_bytes()


@pytest.mark.parametrize(
    ("changes", "name", "fmi", "cause"),
    [
        ({"load": None}, "leg.fmu", 2, r"\[load\] is needed"),
        ({}, "leg.toml", 2, r"must end in \.fmu"),
        ({}, "leg.fmu", 1, "must be 2 or 3"),
        ({}, "file/leg.fmu", 2, "cannot write it"),
        ({"converter.clamp_inductance_h": 1e-40}, "leg.fmu", 2, "clamp_inductance_h must be from"),
    ],
)
def test_bad_input_is_named(tmp_path, changes, name, fmi, cause):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=cause):
        export_fmu(load_scenario("realistic", changes), tmp_path / name, fmi=fmi)
    assert list(tmp_path.iterdir()) == [tmp_path / "file"]
