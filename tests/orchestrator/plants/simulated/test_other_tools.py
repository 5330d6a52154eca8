"""Other tools' FMUs as the plant: their messages, their crashes, their steps and their values."""

import os
import tempfile
from dataclasses import replace

import psutil
import pytest

from fmus.archive import describe_fmu
from fmus.loading import open_fmu
from orchestrator import InputError, RunError, load_scenario, open_run
from orchestrator.plants.simulated.plant import open_fmu_plant
from orchestrator.plants.simulated.simulation import open_simulation, simulate
from orchestrator.plants.simulated.step_check import StepCheck
from orchestrator.scenario.loading import scenario_text
from tests.fmus.foreign import foreign_members, idle_functions, needs_pyfmi, packed
from tests.fmus.habits import leg_fmu, leg_members, leg_scenario
from tests.processes import is_gone, started, wait_until

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the test's FMU uses POSIX")
PYFMI = pytest.param("pyfmi", marks=[needs_pyfmi, pytest.mark.slow])
every_importer = pytest.mark.parametrize("importer", ["fmpy", PYFMI])
QUICK = {"estimators": "tests.own_estimators:Blind"}


@pytest.fixture(scope="module")
def leg(tmp_path_factory):
    return leg_fmu(tmp_path_factory.mktemp("leg"))


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The temporary folder."""
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def warnings_of(scenario, fmu):
    with open_simulation(scenario, fmu) as simulation:
        simulation.advance(scenario.samples)
    return simulation.warnings


@every_importer
@pytest.mark.parametrize(
    ("habit", "cause"),
    [
        ("formats", r"Trip: v_cap_upper_1 is at 123\.4 V"),
        ("quiet", "no convergence"),
        ("prints", "it printed: assertion violated"),
        ("aborts", r"its code crashed \(SIGABRT\).*Assertion"),
        ("crashes", r"its code crashed \(SIGSEGV\)"),
        ("exits", "its code exited with status 7; its last message: licence lost"),
    ],
)
def test_a_failure_gives_its_cause_and_keeps_the_samples_before(
    leg, in_process, tmp_path, scratch, importer, habit, cause
):
    scenario, out = leg_scenario(habit, {"fmu.importer": importer}), tmp_path / "run"
    with pytest.raises(RunError, match=rf"leg\.fmu failed in its step from 0\.02 s: {cause}"):
        in_process(scenario, plant=leg, out=out, **QUICK)
    run = open_run(out)
    assert (run.summary["status"], run.samples) == ("failed", 200)
    assert run.read().v_cap.min() > 90
    assert not list(scratch.iterdir())


@every_importer
def test_its_warnings_are_counted_in_the_summary(leg, in_process, importer):
    run = in_process(leg_scenario("warns", {"fmu.importer": importer}), plant=leg, **QUICK)
    assert f"{leg} warned 200 times from 0.02 s: held at t = 0.02" in run.summary["warnings"]


@pytest.mark.slow
def test_an_fmu_that_hangs_ends_with_a_killed_run(leg, tmp_path, scratch):
    (tmp_path / "leg.toml").write_text(scenario_text(leg_scenario("hangs")))
    words = ("run", "leg.toml", "--plant", leg, "--in-process", "--estimator", "conventional")
    with started(*words, cwd=tmp_path, env={"TMPDIR": str(scratch)}) as process:
        wait_until((tmp_path / "hanging").exists)
        (child,) = psutil.Process(process.pid).children()
    wait_until(lambda: is_gone(child))
    assert not list(scratch.iterdir())


def test_gates_that_switch_only_where_a_step_ends_are_noticed_and_mended(leg, in_process):
    (warning,) = warnings_of(leg_scenario(), leg)
    assert "fmu.steps_per_sample" in warning
    run = in_process(leg_scenario("", {"fmu.steps_per_sample": 20, "duration_s": 0.1}), plant=leg)
    assert run.summary["estimators"]["edge-aware"]["max_error_pct"] < 0.2
    assert run.summary["alarms_raised"] == 0
    assert not any("leg.fmu" in warning for warning in run.summary["warnings"])


async def test_a_long_run_hears_of_held_gates_while_it_goes_on(leg):
    with open_fmu_plant(leg_scenario("", {"duration_s": 100.0}), leg) as plant:
        await plant.read(4000)
        (notice,) = plant.notices()
    assert "fmu.steps_per_sample" in notice


@pytest.mark.parametrize(
    ("preset", "plant", "held"),
    [
        ("realistic", {}, False),
        ("balanced", {}, False),
        ("three-phase", {}, False),
        ("bench", {}, False),
        ("realistic", {"modulation.kind": "held"}, True),
        ("realistic", {"modulation.kind": "held", "modulation.latency_samples": 0.4}, True),
        ("three-phase", {"modulation.kind": "held"}, True),
    ],
)
def test_held_gates_are_told_from_a_modulators(leg, preset, plant, held):
    scenario = load_scenario(preset, {"duration_s": 0.2})
    check = StepCheck(scenario, describe_fmu(leg), "it")
    check.take(replace(simulate(load_scenario(scenario, plant)), duty=None))
    assert bool(check.warnings()) == held


def test_an_internal_step_longer_than_a_sample_is_noticed_stated_or_not(leg, tmp_path):
    assert "moves only every 0.0003 s" in warnings_of(leg_scenario("coarse"), leg)[0]
    members = foreign_members(3)
    stated = '<CoSimulation fixedInternalStepSize="2e-4"'
    members["modelDescription.xml"] = members["modelDescription.xml"].replace(
        "<CoSimulation", stated
    )
    check = StepCheck(leg_scenario(), describe_fmu(packed(tmp_path / "a.fmu", members)), "it")
    assert "set sample_hz to 5000" in check.warnings()[0]


def test_a_start_value_overrules_the_scenarios_value_of_a_mapped_input(leg):
    peaks_a = []
    for overrides in ({}, {"fmu.start_values.depth": 0.45}):
        with open_simulation(leg_scenario("", overrides), leg) as simulation:
            upper_a, lower_a = simulation.advance(200).i_arm.T
        peaks_a.append(max(upper_a - lower_a))
    assert peaks_a == pytest.approx([0.9 * 200 / 10, 0.45 * 200 / 10], rel=0.3)


@every_importer
def test_it_gets_its_default_tolerance_and_a_boolean_start_value(leg, importer):
    with open_fmu(leg, "leg", importer) as slave:
        slave.start({"enabled": True}, ["tolerance", "is_enabled"])
        assert slave.advance(0, 1, 1e4).tolist() == [[3e-7, 1]]


_RESIZABLE = {
    "modelDescription.xml": """<fmiModelDescription fmiVersion="3.0" modelName="M"
 instantiationToken="1"><CoSimulation modelIdentifier="m"/><ModelVariables>
<UInt64 name="n" valueReference="0" causality="structuralParameter" variability="fixed" start="1"/>
<Float64 name="y" valueReference="1" causality="output"><Dimension valueReference="0"/></Float64>
</ModelVariables><ModelStructure/></fmiModelDescription>""",
    "sources/buildDescription.xml": """<fmiBuildDescription fmiVersion="3.0">
<BuildConfiguration modelIdentifier="m"><SourceFileSet><SourceFile name="m.c"/>
<PreprocessorDefinition name="STEP" value="10"/></SourceFileSet></BuildConfiguration>
</fmiBuildDescription>""",
    "sources/m.c": """static unsigned long n = 1, configuring;
void *fmi3InstantiateCoSimulation(void) { return &n; }
int fmi3EnterConfigurationMode(void) { return configuring = 1, 0; }
int fmi3ExitConfigurationMode(void) { return configuring = 0; }
int fmi3SetUInt64(void *c, void *vr, long m, unsigned long *v) { return n = *v, 3 * !configuring; }
int fmi3GetFloat64(void *c, void *vr, long m, double *v, long count) {
    for (int k = 0; k < n; k++) v[k] = STEP * (k + 1);
    return 3 * (count != n);
}""",
}
_RESIZABLE["sources/m.c"] += idle_functions(3, _RESIZABLE["sources/m.c"])


def test_a_structural_start_value_resizes_an_array(tmp_path):
    with open_fmu(packed(tmp_path / "m.fmu", _RESIZABLE), "m", start_values={"n": 3}) as slave:
        slave.start({"n": 3}, ["y[3]", "y[1]"])
        assert slave.advance(0, 1, 1.0).tolist() == [[30, 10]]


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"depth": "deep"}, "depth must be a number"),
        ({"habit": 3}, "habit must be a text"),
        ({"enabled": 2}, "enabled must be true or false"),
        ({"taps": 1.5}, "taps must be a whole number"),
        ({"tolerance": 1.0}, "works out tolerance itself"),
    ],
)
def test_a_start_value_that_would_be_bent_or_ignored_is_refused(leg, values, cause):
    with pytest.raises(InputError, match=cause):
        warnings_of(leg_scenario("", {"fmu.start_values": values}), leg)


@pytest.mark.slow
def test_sources_that_do_not_compile_show_the_compilers_complaint(tmp_path):
    members = leg_members()
    del members["sources/idle.c"]
    with pytest.raises(InputError, match=r"lacks sources/idle\.c"):
        warnings_of(leg_scenario(), packed(tmp_path / "a.fmu", members))
    with pytest.raises(InputError, match=r"(?s)cannot compile.*matlab\.h"):
        warnings_of(
            leg_scenario(),
            packed(tmp_path / "a.fmu", members | {"sources/idle.c": "#include <matlab.h>"}),
        )
