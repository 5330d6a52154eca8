"""Our FMU as other tools see it."""

import contextlib
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import fmi2LastSuccessfulTime
from fmpy.validation import validate_fmu

from fmus.compiler import fmi_headers
from orchestrator.plants.simulated.fmu_export import export_fmu
from orchestrator.plants.simulated.simulation import simulate
from orchestrator.scenario.loading import load_scenario
from tests.needs import need_program

SCENARIO = load_scenario("realistic", {"duration_s": 0.03})


@pytest.fixture(scope="module", params=[2, 3])
def path(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmu") / "100% für 试验"
    return export_fmu(SCENARIO, folder / "my leg.fmu", fmi=request.param)


class Instance:
    """Either version of FMI, through FMPy's own calls."""

    def __init__(self, folder, start_s, stop_s=None, logging=False):
        description = fmpy.read_model_description(folder)
        self.log, self.time_s, self._stop_s = [], start_s, stop_s
        self.fmu = fmpy.instantiate_fmu(
            folder,
            description,
            debug_logging=logging,
            logger=lambda *words: self.log.append((words[-3], words[-1].decode())),
        )
        self._references = {each.name: each.valueReference for each in description.modelVariables}
        self._outputs = [each.variable.valueReference for each in description.outputs]
        self.is_2 = description.fmiVersion == "2.0"
        self.begin()

    def begin(self):
        times = {"startTime": self.time_s, "stopTime": self._stop_s}
        if self.is_2:
            self.fmu.setupExperiment(**times)
        self.fmu.enterInitializationMode(**({} if self.is_2 else times))
        self.fmu.exitInitializationMode()

    def set(self, **values):
        setter = self.fmu.setReal if self.is_2 else self.fmu.setFloat64
        setter([self._references[name] for name in values], list(values.values()))

    def step(self, step_s, count=1):
        """Sums its steps, as many importers do. Returns all outputs."""
        for _ in range(count):
            self.fmu.doStep(self.time_s, step_s)
            self.time_s += step_s
        return (self.fmu.getReal if self.is_2 else self.fmu.getFloat64)(self._outputs)

    def state_call(self, verb, *arguments):
        if self.is_2:
            verb = verb.replace("deserialize", "deSerialize")
        return getattr(self.fmu, f"{verb}FMU{'state' if self.is_2 else 'State'}")(*arguments)


@pytest.fixture
def instantiate(path):
    """Its instances share one loaded library."""
    folder = fmpy.extract(path, path.with_suffix(""))
    with contextlib.ExitStack() as stack:

        def make(start_s=0.0, **options):
            instance = Instance(folder, start_s, **options)
            stack.callback(instance.fmu.freeInstance)
            return instance

        yield make


def test_it_passes_validation_and_describes_every_variable(path):
    assert validate_fmu(str(path)) == []
    assert all(v.unit and v.description for v in fmpy.read_model_description(path).modelVariables)


def test_its_sources_build_alone_as_it_describes(path, tmp_path):
    folder = Path(fmpy.extract(path, tmp_path))
    (files,) = fmpy.read_model_description(folder).buildConfigurations[0].sourceFileSets
    (library,) = folder.glob("binaries/*/*.*")
    library.unlink()
    flags = [f"-D{each.name}={each.value}" for each in files.preprocessorDefinitions]
    flags += [f"-I{fmi_headers()}", "-shared", "-fPIC", *files.sourceFiles, "-lm", "-o", library]
    subprocess.run([need_program("cc"), *flags], cwd=folder / "sources", check=True)
    rebuilt_v = fmpy.simulate_fmu(str(folder))["v_cap_lower_3"][-1]
    assert rebuilt_v == pytest.approx(simulate(SCENARIO).v_cap[-1, 1, 2], rel=1e-9)


def test_fmpy_simulates_it_to_the_same_samples(path):
    result, block = fmpy.simulate_fmu(path, output_interval=1e-4)[1:], simulate(SCENARIO)
    np.testing.assert_allclose(result["time"], np.arange(1, 301) / 1e4)
    np.testing.assert_array_equal(result["v_cap_lower_3"], block.v_cap[:, 1, 2])
    np.testing.assert_array_equal(result["v_arm_upper"], block.v_arm[:, 0])


@pytest.mark.parametrize(("count", "start_s"), [(300, 0), (7, 0), (18_001, 0), (30, 86_400.1)])
def test_any_communication_step_gives_the_same_trajectory(instantiate, count, start_s):
    assert instantiate(start_s).step(0.03 / count, count) == instantiate().step(0.03)


def test_a_long_run_of_awkward_steps_keeps_time(instantiate):
    assert instantiate().step(1 / 60, 600) == instantiate().step(10)


def test_outputs_move_within_a_sample(instantiate):
    instance = instantiate()
    start_a, middle_a, end_a = (instance.step(step_s)[2] for step_s in (0.002, 5e-5, 5e-5))
    assert min(start_a, end_a) < middle_a < max(start_a, end_a)


def test_an_input_set_within_a_sample_acts_from_the_next(instantiate):
    early, punctual = instantiate(), instantiate()
    early.step(0.00243)
    punctual.step(0.0025)
    for instance in (early, punctual):
        instance.set(index=0.5)
    assert early.step(0.00757) == punctual.step(0.0075)


def test_instances_share_no_state(instantiate):
    alone = instantiate().step(0.01)
    one, other = instantiate(), instantiate()
    other.set(index=0.4, capacitance_f_upper_1=0.001)
    for _ in range(10):
        outputs, others = one.step(0.001), other.step(0.001)
    assert outputs == alone != others


def test_a_saved_state_resumes_here_or_in_another_instance(instantiate):
    one, other = instantiate(), instantiate()
    one.step(0.01005)
    one.set(index=0.7)
    saved = one.state_call("get")
    expected = one.step(0.01)
    one.set(index=0.2)
    copied = other.state_call("deserialize", one.state_call("serialize", saved))
    for instance, state in ((one, saved), (other, copied)):
        instance.state_call("set", state)
        instance.time_s = 0.01005
        assert instance.step(0.01) == expected
        instance.state_call("free", state)
    with pytest.raises(FMICallException):
        one.state_call("deserialize", b"another FMU's state")


def test_reset_returns_to_the_start_values(instantiate):
    instance = instantiate()
    instance.set(index=0.3)
    instance.step(0.01)
    instance.fmu.reset()
    instance.time_s = 0.0
    instance.begin()
    assert instance.step(0.01) == instantiate().step(0.01)


@pytest.mark.parametrize(
    "wrong", [{"dc_link_v": np.nan}, {"esr_ohm_lower_2": -1}, {"carrier_hz": 99}, {"i_out": 0}]
)
def test_a_refused_call_sets_nothing(instantiate, wrong):
    instance = instantiate()
    with pytest.raises(FMICallException):
        instance.set(index=0.5, **wrong)
    with pytest.raises(FMICallException):
        instance.step(-0.001)
    assert instance.step(0.01) == instantiate().step(0.01)


def test_a_step_past_the_stop_time_fails_but_rounding_does_not(instantiate):
    instance = instantiate(stop_s=0.3, logging=True)
    instance.step(0.1, 3)
    assert instance.time_s > 0.3
    with pytest.raises(FMICallException):
        instance.step(1e-5)
    assert instance.log == [(3, "a step to 0.30001 s is past the stop time, 0.3 s")]
    if instance.is_2:
        assert instance.fmu.getRealStatus(fmi2LastSuccessfulTime) == instance.time_s


def test_it_logs_only_what_the_host_asks_for(instantiate):
    instance, counts = instantiate(), []
    for switch in (
        None,
        (True, ["logStatusWarning"]),
        (True, ["logStatusError"]),
        (True, []),
        (0, []),
    ):
        if switch:
            instance.fmu.setDebugLogging(*switch)
        with pytest.raises(FMICallException):
            instance.set(index=9)
        counts.append(len(instance.log))
    assert counts == [0, 0, 1, 2, 2]


def test_inputs_that_a_host_left_at_zero_are_named_once(instantiate):
    instance = instantiate(logging=True)
    instance.set(dc_link_v=0, load_resistance_ohm=0, offset_upper_1=0)
    instance.step(1e-4, 3)
    ((status, message),) = instance.log
    assert status == 1
    assert "dc_link_v, load_resistance_ohm." in message


_LIBCOSIM = """
import sys
from libcosimpy.CosimExecution import CosimExecution
from libcosimpy.CosimObserver import CosimObserver
from libcosimpy.CosimSlave import CosimLocalSlave

execution, observer = CosimExecution.from_step_size(500_000), CosimObserver.create_last_value()
slave = CosimLocalSlave(sys.argv[1], "leg")
index = execution.add_local_slave(slave)
execution.add_observer(observer)
execution.step(60)
references = {each.name: each.reference for each in execution.slave_variables(index)}
print("volts", observer.last_real_values(index, [references[b"v_cap_lower_3"]])[0])
"""


@pytest.mark.skipif(find_spec("libcosimpy") is None, reason="libcosimpy has no wheel here")
def test_libcosim_steps_it_to_the_same_voltage(tmp_path):
    path = export_fmu(SCENARIO, tmp_path / "leg.fmu")
    # In a process of its own, since it brings its own copies of common libraries.
    printed = subprocess.check_output([sys.executable, "-c", _LIBCOSIM, path], text=True)
    assert float(printed.partition("volts")[2].split()[0]) == simulate(SCENARIO).v_cap[-1, 1, 2]
