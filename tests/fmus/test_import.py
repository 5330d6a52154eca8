"""Loading anyone's FMU, through either importer."""

import contextlib
import sys
import tempfile
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fmus import archive
from fmus.loading import open_fmu
from fmus.platforms import host_platform
from orchestrator import export_fmu
from orchestrator.plants.simulated.simulation import open_simulation, simulate
from orchestrator.scenario.loading import load_scenario
from plant_models.errors import InputError, RunError
from tests.fmus.foreign import foreign_members, needs_pyfmi, packed

every_importer = pytest.mark.parametrize(
    ("importer", "fmi"), [("fmpy", 2), ("fmpy", 3), pytest.param("pyfmi", 2, marks=needs_pyfmi)]
)


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The temporary and the working folder, with an awkward name."""
    folder = tmp_path / "100%25 für 试验"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.chdir(folder)
    return folder


@every_importer
def test_every_type_is_read_and_two_instances_share_no_globals(tmp_path, scratch, importer, fmi):
    path = packed(tmp_path / "their 100% modèle.fmu", foreign_members(fmi))
    with open_fmu(path, "one", importer) as one, open_fmu(path, "two", importer) as two:
        one.start({"gain": 10, "drive": 2}, ["word", "arm[2]", "on", "down", "arm[1]"])
        two.start({}, ["arm[1]"])
        assert one.advance(0, 2, 60.0).tolist() == [[1, -2, 1, -1, 10], [2, -2, 0, -2, 20]]
        assert two.advance(0, 1, 60.0).tolist() == [[1]]
        one.set({"drive": 7})
        assert one.advance(2, 1, 60.0).tolist() == [[3, -7, 1, -3, 30]]
    assert not list(scratch.iterdir())


@every_importer
def test_a_failed_step_gives_its_time_and_leaves_nothing(tmp_path, scratch, importer, fmi):
    with open_fmu(packed(tmp_path / "a.fmu", foreign_members(fmi)), "a.fmu", importer) as slave:
        slave.start({}, ["on"])
        with pytest.raises(RunError, match=r"a\.fmu failed in its step from 0\.999 s"):
            slave.advance(0, 2000, 1000.0)
    assert not list(scratch.iterdir())


def test_an_interrupt_leaves_nothing(scratch):
    with contextlib.suppress(KeyboardInterrupt), open_simulation(load_scenario("balanced")):
        assert list(scratch.iterdir())
        raise KeyboardInterrupt
    assert not list(scratch.iterdir())


@needs_pyfmi
def test_pyfmi_gives_the_same_samples_and_the_same_refusals():
    changes = {"duration_s": 0.05, "events": [{"time_s": 0.02, "index": 0.6}]}
    scenario = load_scenario("realistic", changes | {"fmu.importer": "pyfmi"})
    theirs, ours = simulate(scenario), simulate(load_scenario("realistic", changes))
    for name, values in ours.arrays().items():
        np.testing.assert_array_equal(theirs.arrays()[name], values)
    with open_simulation(scenario) as plant, pytest.raises(InputError, match="must be from 0 to 2"):
        plant.set_inputs({"index": 3})


@pytest.mark.parametrize(("fmi", "cause"), [(2, "conda-forge"), (3, "PyFMI cannot run FMI 3")])
def test_where_pyfmi_cannot_serve_the_message_says_what_to_do(tmp_path, monkeypatch, fmi, cause):
    monkeypatch.setitem(sys.modules, "pyfmi", None)
    path = packed(tmp_path / "a.fmu", foreign_members(fmi))
    with pytest.raises(InputError, match=cause), open_fmu(path, "a.fmu", "pyfmi"):
        pass


def refusal(path):
    with pytest.raises(InputError, match=r"^a\.fmu: ") as caught, open_fmu(path, "a.fmu"):
        pass
    return str(caught.value)


@pytest.mark.parametrize("name", ["../out", "resources/../../out", "..\\out", "{}/out", "C:out"])
def test_no_member_lands_outside_the_folder(tmp_path, scratch, name):
    path = packed(tmp_path / "a.fmu", foreign_members() | {name.format(scratch): "text"})
    assert "outside" in refusal(path)
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("<CoSimulation", "<ModelExchange", "model exchange"),
        ('Identifier="theirs"', 'Identifier="../theirs"', "not a C name"),
        ('Identifier="theirs"', 'Identifier="other"', "no binary"),
        ("</ModelVariables>", "", "cannot read its modelDescription.xml"),
        ('start="2"', 'start="2000000000"', "limit of 1000000 variables"),
    ],
)
def test_a_description_that_cannot_be_run_is_explained(tmp_path, old, new, cause):
    members = foreign_members(3)
    members["modelDescription.xml"] = members["modelDescription.xml"].replace(old, new)
    assert cause in refusal(packed(tmp_path / "a.fmu", members))


def test_other_files_are_explained(tmp_path, scratch):
    path, members = tmp_path / "a.fmu", foreign_members()
    assert "no such file" in refusal(path)
    path.write_text("not an archive")
    assert "cannot unpack" in refusal(path)
    assert "not an FMU" in refusal(packed(path, {"readme.txt": ""}))
    assert "cannot load it" in refusal(packed(path, members | {list(members)[-1]: "damaged"}))
    assert scratch.cwd() == scratch


def for_the_other_processor(library):
    """Only the header changes, which is all that a loader reads before it refuses."""
    if host_platform().name != "x86_64-linux":
        pytest.skip("it makes an ARM binary out of an x86-64 one")
    return library[:18] + (183).to_bytes(2, "little") + library[20:]


def test_a_binary_for_another_processor_is_named(tmp_path):
    members, name = foreign_members(), "binaries/linux64/theirs.so"
    members[name] = for_the_other_processor(members.get(name))
    assert "linux64 is for aarch64-linux" in refusal(packed(tmp_path / "a.fmu", members))


def test_sources_stand_in_for_a_binary_for_another_processor(tmp_path):
    scenario = load_scenario("realistic", {"duration_s": 0.01})
    with zipfile.ZipFile(export_fmu(scenario, tmp_path / "ours.fmu")) as ours:
        members = {name: ours.read(name) for name in ours.namelist()}
    (name,) = (name for name in members if name.startswith("binaries/"))
    members[name] = for_the_other_processor(members[name])
    with open_simulation(scenario, packed(tmp_path / "arm.fmu", members)) as rebuilt:
        np.testing.assert_allclose(rebuilt.advance(100).v_cap, simulate(scenario).v_cap, rtol=1e-9)


def test_an_archive_from_windows_with_backslashes_loads(tmp_path):
    members = {name.replace("/", "\\"): content for name, content in foreign_members().items()}
    with open_fmu(packed(tmp_path / "a.fmu", members), "a.fmu") as slave:
        slave.start({}, ["down"])
        assert slave.advance(0, 1, 10.0) == -1


def test_the_stated_size_is_refused_before_anything_is_unpacked(tmp_path):
    with zipfile.ZipFile(packed(tmp_path / "a.fmu", foreign_members()), "a") as growing:
        growing.writestr("resources/table", "")
        growing.getinfo("resources/table").file_size = archive.MAX_UNPACKED_BYTES
    assert "limit of 2 GiB" in refusal(tmp_path / "a.fmu")


@pytest.mark.parametrize("limit", ["MAX_MEMBERS", "MAX_DESCRIPTION_BYTES"])
def test_the_other_limits(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(archive, limit, 1)
    assert "the limit of" in refusal(packed(tmp_path / "a.fmu", foreign_members()))


def test_a_damaged_archive_is_read_right_or_refused(tmp_path):
    description = foreign_members()["modelDescription.xml"]
    path = packed(tmp_path / "a.fmu", {"modelDescription.xml": description})
    whole, expected = path.read_bytes(), archive.describe_fmu(path)

    @settings(derandomize=True, database=None, deadline=None, max_examples=300)
    @given(st.integers(0, len(whole) - 1), st.binary(max_size=2))
    def check(place, damage):
        path.write_bytes(whole[:place] + damage + whole[place + 1 :])
        with contextlib.suppress(InputError):
            assert archive.describe_fmu(path) == expected

    check()
