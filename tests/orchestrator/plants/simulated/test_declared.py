"""What another tool's FMU declares or needs: units, start values, arrays and libraries."""

import os
import subprocess
import sys

import numpy as np
import pytest

from fmus.archive import describe_fmu
from fmus.loading import open_fmu
from fmus.start_values import checked_start_values
from orchestrator import InputError, RunError, load_scenario
from orchestrator.plants.simulated.simulation import open_simulation, simulate
from tests.fmus.foreign import foreign_members, idle_functions, packed
from tests.fmus.habits import leg_fmu, leg_members, leg_scenario
from tests.needs import ROOT, need_program

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the test's FMU uses POSIX")
VOLT = 'kg="1" m="2" s="-3" A="-1"'
DEFINITIONS = f"""<UnitDefinitions><Unit name="kV"/><Unit name="mA"><BaseUnit A="1"/></Unit>
<Unit name="probe"><BaseUnit {VOLT} factor="200" offset="-5"/></Unit></UnitDefinitions>
<TypeDefinitions><SimpleType name="High"><Real unit="kV"/></SimpleType></TypeDefinitions>"""


def with_attributes(members, **attributes):
    text = members["modelDescription.xml"]
    for name, given in attributes.items():
        at = text.index("<Real", text.index(f'name="{name}"')) + len("<Real")
        text = f"{text[:at]} {given}{text[at:]}"
    text = text.replace("</CoSimulation>", "</CoSimulation>" + DEFINITIONS)
    return members | {"modelDescription.xml": text}


def leg_run(folder, overrides=None, **attributes):
    fmu = packed(folder / "leg.fmu", with_attributes(leg_members(), **attributes))
    with open_simulation(leg_scenario("", overrides), fmu) as simulation:
        return simulation.advance(50), "\n".join(simulation.warnings)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return leg_run(tmp_path_factory.mktemp("leg"))[0]


def test_outputs_are_converted_from_their_declared_units(tmp_path, plain):
    units = {"v_arm_upper": 'declaredType="High"', "v_arm_lower": 'unit="probe"'}
    block, warnings = leg_run(tmp_path, **units, i_arm_upper='unit="mA"', v_cap_upper_1='unit="V"')
    np.testing.assert_allclose(block.v_arm, plain.v_arm * [1000, 200] - [0, 5])
    np.testing.assert_allclose(block.i_arm, plain.i_arm * [1e-3, 1])
    np.testing.assert_array_equal(block.v_cap, plain.v_cap)
    assert "v_arm_upper is in kV, and is converted by a factor of 1000" in warnings


def test_an_input_is_converted_to_its_declared_unit(tmp_path, plain):
    block, _ = leg_run(tmp_path, {"modulation.index": 0.009}, depth='unit="%"')
    np.testing.assert_allclose(block.i_arm, plain.i_arm)


@pytest.mark.parametrize("unit", ["pu", "kA", "furlong"])
def test_a_unit_that_cannot_be_converted_needs_a_scale(tmp_path, plain, unit):
    with pytest.raises(InputError, match=rf"is in {unit}, .*set channels.v_arm_upper.scale"):
        leg_run(tmp_path, v_arm_upper=f'unit="{unit}"')
    scaled = {"channels.v_arm_upper": {"source": "v_arm_upper", "scale": 2.0}}
    block, _ = leg_run(tmp_path, scaled, v_arm_upper=f'unit="{unit}"')
    np.testing.assert_allclose(block.v_arm, plain.v_arm * [2, 1])


def test_a_controller_s_arrays_may_count_from_0_and_its_units_count(tmp_path):
    example = ROOT / "examples" / "controller_fmu"
    members = {f"sources/{k.name}": k.read_text() for k in (example / "sources").iterdir()}
    members["modelDescription.xml"] = (example / "modelDescription.xml").read_text()
    keys = {"duration_s": 0.01, "controller.source": tmp_path / "controller.fmu"}

    def currents(members, **more):
        packed(keys["controller.source"], members)
        return simulate(load_scenario(example / "scenario.toml", keys | more)).i_arm

    in_ma = {k: {"source": v, "scale": 1e-3} for k, v in (("upper", "iTop"), ("lower", "iBottom"))}
    expected = currents(members, **{f"controller.inputs.i_arm_{k}": v for k, v in in_ma.items()})
    members = with_attributes(members, iTop='unit="mA"', iBottom='unit="mA"')
    for old, new in {"iTop": "i[0]", "iBottom": "i[1]", "mTop": "m[0]", "mBottom": "m[1]"}.items():
        members["modelDescription.xml"] = members["modelDescription.xml"].replace(old, new)
    arrays = {"inputs": {"time": "clock", "i_arm": "i"}, "outputs": {"reference": "m"}}
    found = currents(members, **{f"controller.{k}": v for k, v in arrays.items()})
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("names", [("k[0]", "k[1]"), ("k[1]", "k[2]"), ("k[1,2]", "k[2,1]")])
def test_a_list_of_start_values_fills_an_array_from_its_first_element(tmp_path, names):
    members = foreign_members()
    text = members["modelDescription.xml"].replace("drive", names[0]).replace("gain", names[1])
    fmu = describe_fmu(packed(tmp_path / "a.fmu", members | {"modelDescription.xml": text}))
    assert checked_start_values({"k": [3, 4]}, fmu, "it") == {names[0]: 3, names[1]: 4}
    with pytest.raises(InputError, match="more elements than the 1 given"):
        checked_start_values({"k": [3]}, fmu, "it")


def test_a_start_value_that_does_not_hold_is_named(tmp_path):
    overrides = {"fmu.start_values.taps": 3, "fmu.start_values.depth": 0.5}  # it drops integers
    _, warnings = leg_run(tmp_path, overrides)
    assert "once initialised, taps is 0, not the 3 that it was given" in warnings
    assert "depth" not in warnings


def test_a_step_that_never_returns_is_ended(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("fmus.isolation._NOTICE_S", 1.0)
    scenario = leg_scenario("hangs", {"link.slow_timeout_s": 2.0})
    with (
        open_simulation(scenario, leg_fmu(tmp_path)) as simulation,
        pytest.raises(RunError, match=r"step from 0\.02 s: its code hung, and was stopped after 2"),
    ):
        simulation.advance(400)
    assert "leg.fmu has been in its step from 0.02 s for 1 s" in capsys.readouterr().err


def test_a_crash_is_noticed_though_a_fork_holds_the_pipes(tmp_path):
    scenario = leg_scenario("forks")
    with (
        open_simulation(scenario, leg_fmu(tmp_path)) as simulation,
        pytest.raises(RunError, match=r"crashed \(SIGABRT\)"),
    ):
        simulation.advance(400)


@pytest.mark.skipif(sys.platform != "linux", reason="it links as Linux does")
def test_libraries_beside_the_binary_are_found_without_a_run_path(tmp_path):
    def library(name, source, *flags):
        words = [need_program("gcc"), "-shared", "-fPIC", "-xc", "-", "-o", name, "-L.", *flags]
        subprocess.run(words, input=source, text=True, cwd=tmp_path, check=True)
        return {f"binaries/linux64/{name}": (tmp_path / name).read_bytes()}

    model = """double table(void); void *fmi2Instantiate(void) { return table; }
    int fmi2GetReal(void *c, unsigned *r, long n, double *v) { return *v = table(), 0; }"""
    members = {"modelDescription.xml": foreign_members()["modelDescription.xml"]}
    members |= library("libdeep.so.2", "double deep(void) { return 7; }")
    table = "double deep(void); double table(void) { return deep(); }"
    members |= library("libtable.so", table, "-l:libdeep.so.2")
    members |= library("theirs.so", model + idle_functions(2, model), "-ltable")
    with open_fmu(packed(tmp_path / "a.fmu", members), "it", isolated=False) as slave:
        slave.start({}, ["arm[1]"])
        assert slave.advance(0, 1, 1e4).tolist() == [[7]]
