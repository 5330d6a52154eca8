"""`mmc-hil embed`: the C and the FMU give what the node gives."""

import copy
import dataclasses
import re
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from fmpy.validation import validate_fmu

from estimator_node import ArmSamples
from estimator_node.alarms import ALARMS
from estimator_node.protection.monitor import ArmProtection
from estimator_node.protection.settings import ProtectionSettings
from orchestrator import InputError, export_estimator, load_scenario
from orchestrator.embedding.c_folder import Export
from orchestrator.embedding.c_source import c_estimator
from orchestrator.embedding.tracing import trace_arm
from orchestrator.plants.simulated.simulation import simulate
from orchestrator.signals import blanked
from tests.exported_c import STRICT, Program, arm_compiler
from tests.needs import need_program
from tests.processes import mmc_hil

SANITIZERS = ("-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all")
OVERFLOWS = ("-fsanitize=signed-integer-overflow,float-cast-overflow", SANITIZERS[1])
# Modules past their limit, and a lower arm whose sensor is not the upper one's.
TROUBLED = {
    "duration_s": 0.25,
    "modulation.digital": True,  # so that there is a reference
    "protection.over_voltage_pct": 101,
    "sensors.lower.voltage.delay_s": 250e-6,
}


def troubled_samples(scenario, arm):
    """With a stretch that is lost, and a voltage sensor that then sticks."""
    samples = simulate(scenario).arm_samples(arm)
    given = {name: values for name, values in vars(samples).items() if values is not None}
    arrays = {name: blanked(values, slice(700, 705)) for name, values in given.items()}
    arrays["v_arm"][-300:] = arrays["v_arm"][-300]
    return dataclasses.replace(samples, **arrays)


def assert_as_on_the_node(export, arm, samples, given, tolerance_v=0.0):
    estimator = export.estimators()[arm]
    expected = estimator.update(samples)
    for name, values in vars(expected).items():
        if values is not None and (not tolerance_v or name in ("voltage_v", "std_v", "doubt")):
            np.testing.assert_allclose(given[name], values, 0, tolerance_v, err_msg=name)
    modules = np.zeros(samples.gates.shape, int)
    whole_arm = np.zeros(len(modules), int)
    protection = ArmProtection(estimator.setup, export.scenario.protection)
    for alarm in protection.update(samples, expected, 0.0, np.ones(len(modules), np.int8)):
        row = round(alarm.time_s * export.scenario.sample_hz)
        standing = modules[row:, alarm.module - 1] if alarm.module else whole_arm[row:]
        standing ^= 1 << list(ALARMS).index(alarm.kind)
    np.testing.assert_array_equal(given["module_alarms"], modules)
    np.testing.assert_array_equal(given["alarms"], whole_arm | np.bitwise_or.reduce(modules, 1))
    assert whole_arm.any()


@pytest.mark.parametrize(
    ("preset", "estimator"),
    [
        pytest.param("realistic", "edge-aware", marks=pytest.mark.slow),
        pytest.param("full-bridge", "edge-aware", marks=pytest.mark.slow),
        ("realistic", "compensated"),
    ],
)
def test_the_c_is_clean_and_gives_the_nodes_estimates_and_alarms(tmp_path, preset, estimator):
    export = Export(load_scenario(preset, TROUBLED), estimator)
    program = Program(export.in_c(), tmp_path, need_program("gcc"), *SANITIZERS)
    for arm, absent in enumerate([{}, {"duty": None}]):
        samples = dataclasses.replace(troubled_samples(export.scenario, arm), **absent)
        assert_as_on_the_node(export, arm, samples, program.run(arm, samples))
    assert np.isnan(program.run(2, samples)["voltage_v"]).all()  # there is no such arm


@pytest.mark.slow
def test_on_arm_it_gives_the_nodes_estimates_with_no_heap_and_no_global_state(tmp_path):
    export = Export(load_scenario("realistic", TROUBLED))
    program = Program(export.in_c(), tmp_path, arm_compiler(), "-O2", "-static", "-fno-pie")
    samples = troubled_samples(export.scenario, 1)
    given = program.run(1, samples, [need_program("qemu-arm")])
    assert_as_on_the_node(export, 1, samples, given, 1e-9)

    def symbols(kinds, *arguments):
        listed = subprocess.check_output(
            [arm_compiler().replace("gcc", "nm"), *arguments], text=True
        )
        return set(re.findall(rf" [{kinds}] (\w+)", listed))

    libm = subprocess.check_output([arm_compiler(), "-print-file-name=libm.so.6"], text=True)
    needed = symbols("U", program.object) - symbols("TWi", "-D", libm.strip())
    assert {name for name in needed if not name.startswith("__aeabi")} <= {"memset", "memcpy"}
    assert not symbols("bBdDC", program.object)


@pytest.mark.slow
def test_in_float32_it_runs_on_past_2_to_the_24_and_2_to_the_31_samples(tmp_path):
    """Each arm is exported as it is after 0.4 s, but with its clocks put forward to a limit."""
    export = Export(load_scenario("realistic", {"duration_s": 1.2}), single=True)
    block, half = dataclasses.replace(simulate(export.scenario), duty=None), 2000
    traced = []
    for arm, (estimator, limit) in enumerate(zip(export.estimators(), (2**24, 2**31), strict=True)):
        estimator.update(block.rows(0, half).arm_samples(arm))
        earlier = copy.deepcopy(estimator.state())
        estimator.update(block.rows(half, 2 * half).arm_samples(arm))
        for name, values in estimator.state().items():
            doubled = np.isclose(values, 2 * earlier[name], rtol=0.1)
            clocks = doubled & (values > half) & (values < 10 * half) & (values == values.round())
            values[clocks] += (limit - 3 * half) // 3600 * 3600  # whole turns of any ring
        traced.append(trace_arm(estimator, ArmProtection(estimator.setup, ProtectionSettings())))
    code = c_estimator("", estimator.setup, traced, single=True)
    assert re.search(r"= 1677\d{4}\.0.*= 214747\d{4}\.0", code.source, re.DOTALL)
    program = Program(code, tmp_path, need_program("gcc"), *OVERFLOWS)
    for arm, in_float64 in enumerate(Export(export.scenario).estimators()):
        given = program.run(arm, block.rows(2 * half, 6 * half).arm_samples(arm))
        expected_v = in_float64.update(block.arm_samples(arm)).voltage_v
        true_v = block.v_cap[-2 * half :, arm]
        ours, usual = (np.std(v[-2 * half :] - true_v) for v in (given["voltage_v"], expected_v))
        assert ours < 1.05 * usual
        assert not given["doubt"].any()
        assert not given["alarms"].any()


@pytest.fixture(scope="module")
def single_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("embed") / "ünï out"
    name = "name=*/ #error ??/"
    done = mmc_hil("embed", "bench", folder, "--single", "--every", 2, "--set", name)
    assert done.returncode == 0, done.stderr
    return folder


def built_and_run(folder, main):
    compiler = [need_program("gcc"), *STRICT]
    if not (folder / "mmc_estimator.o").exists():
        subprocess.run([*compiler, "-c", "mmc_estimator.c"], cwd=folder, check=True)
    subprocess.run([*compiler, main, "mmc_estimator.o", "-lm", "-o", "out"], cwd=folder, check=True)
    return subprocess.run([folder / "out"], capture_output=True, text=True)


def test_the_self_test_passes_and_can_fail_and_the_note_has_the_memory(single_folder):
    done = built_and_run(single_folder, "self_test.c")
    assert (done.returncode, done.stdout[:6]) == (0, "passed")
    stated_kb = re.search(r"takes ([\d.]+) kB", (single_folder / "README.md").read_text("utf-8"))[1]
    assert float(stated_kb) == pytest.approx(int(done.stdout.split()[-2]) / 1000, abs=0.1)
    wrong = single_folder / "wrong.c"
    wrong.write_text((single_folder / "self_test.c").read_text().replace("arm, k,", "arm, k / 2,"))
    assert built_and_run(single_folder, "wrong.c").returncode == 1


def test_the_example_finds_its_modules_voltage(tmp_path):
    folder = export_estimator("realistic", tmp_path, estimator="conventional")
    printed = re.findall(r"([\d.]+) V", built_and_run(folder, "example.c").stdout)
    assert list(map(float, printed)) == pytest.approx([1.02 * 1200] * 8, abs=1)


def test_fast_math_is_refused(single_folder):
    checking = [need_program("gcc"), "-ffast-math", "-fsyntax-only", "mmc_estimator.c"]
    assert b"NaN" in subprocess.run(checking, cwd=single_folder, capture_output=True).stderr


@pytest.mark.parametrize(
    ("path", "options", "cause"),
    [
        ("out", {"estimator": "rls"}, "choose from edge-aware"),
        ("out", {"every": 0}, "whole number from 1"),
        ("out", {"estimator": "compensated", "every": 2}, "--every is for edge-aware"),
        ("out", {"platforms": "all"}, "only an FMU"),
        ("out.c", {}, "name a folder"),
        (".", {}, "--force"),
        ("mine.txt", {"overwrite": True}, "not a folder"),
    ],
)
def test_what_cannot_be_exported_is_refused(tmp_path, path, options, cause):
    (tmp_path / "mine.txt").write_text("mine")
    with pytest.raises(InputError, match=cause):
        export_estimator("realistic", tmp_path / path, **options)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["mine"]


@pytest.fixture(scope="module")
def fmu(tmp_path_factory):
    return str(export_estimator("closed-loop", tmp_path_factory.mktemp("fmu") / "ours.fmu"))


@pytest.mark.slow
def test_the_fmu_is_valid_and_as_an_estimator_gives_the_built_in_ones_run(fmu, in_process):
    assert validate_fmu(fmu) == []
    changes = {"duration_s": 0.15, "protection.over_voltage_pct": 101}
    ours, built_in = (
        in_process("closed-loop", changes, estimators=[e]) for e in (fmu, "edge-aware")
    )
    expected = built_in.read().estimates["edge-aware"]
    np.testing.assert_equal(vars(ours.read().estimates[fmu]), vars(expected))
    assert list(ours.alarms()) == list(built_in.alarms()) != []


_LIBCOSIM = """
import sys
from libcosimpy.CosimExecution import CosimExecution
from libcosimpy.CosimObserver import CosimObserver
from libcosimpy.CosimSlave import CosimLocalSlave

execution, observer = CosimExecution.from_step_size(100_000), CosimObserver.create_last_value()
slave = CosimLocalSlave(sys.argv[1], "arm")
index = execution.add_local_slave(slave)
execution.add_observer(observer)
references = {each.name: each.reference for each in execution.slave_variables(index)}
for name, value in ((b"arm", 1), (b"v_arm", 1230), (b"i_arm", 2), (b"gates[3]", 1)):
    execution.real_initial_value(index, references[name], value)
execution.step(60)
print("volts", observer.last_real_values(index, [references[b"voltage_v[3]"]])[0])
"""


@pytest.mark.slow
@pytest.mark.skipif(find_spec("libcosimpy") is None, reason="libcosimpy has no wheel here")
def test_the_fmu_runs_in_libcosim(fmu):
    printed = subprocess.check_output([sys.executable, "-c", _LIBCOSIM, fmu], text=True)
    gates = np.zeros((60, 8), np.int8)
    gates[:, 2] = 1
    steady = ArmSamples(v_arm=np.full(60, 1230.0), i_arm=np.full(60, 2.0), gates=gates)
    expected = Export(load_scenario("closed-loop")).estimators()[1].update(steady)
    assert float(printed.partition("volts")[2].split()[0]) == expected.voltage_v[-1, 2]
