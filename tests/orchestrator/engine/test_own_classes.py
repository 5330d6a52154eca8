"""A user's estimators and controllers, given as classes, and their errors."""

import numpy as np
import pytest

from estimator_node import ArmEstimates, Controller, Estimator, Health
from estimator_node.estimator_calls import state_of
from orchestrator import InputError, RunError, run
from tests.own_estimators import Blind
from tests.processes import mmc_hil

SHORT = {"duration_s": 0.01}
FAULTY = """\
from estimator_node import Controller, Estimator

def helper():
    return 1 / 0

class InUpdate(Estimator):
    def update(self, samples):
        return helper()

class InInit(InUpdate):
    def __init__(self, setup):
        helper()

class InControl(Controller):
    def update(self, voltage_v, current_a):
        return helper()
"""


def local_class(voltage_v):
    class Constant(Estimator):
        def update(self, samples):
            return ArmEstimates(voltage_v=np.full(samples.gates.shape, voltage_v))

    return Constant


def test_a_class_of_a_notebook_runs_as_it_was_last_defined(tmp_path):
    for voltage_v in (1.0, 2.0):
        options = {"overrides": SHORT, "out": tmp_path / str(voltage_v), "report": False}
        result = run(estimators=[local_class(voltage_v), "conventional"], **options)
        mine, _ = result.read().estimates.values()
        assert (mine.voltage_v == voltage_v).all()


def test_a_class_of_a_module_runs_on_a_node(lab, tmp_path):
    result = run(estimators=[Blind], overrides=SHORT, out=tmp_path, report=False, **lab)
    assert (result.read().estimates["tests.own_estimators:Blind"].voltage_v == 1200).all()


def test_a_class_works_as_a_controller(tmp_path):
    class Tilt(Controller):
        def update(self, voltage_v, current_a):
            return np.linspace(-0.01, 0.01, len(voltage_v))

    overrides = {"duration_s": 0.1, "balancer.controller": Tilt}
    result = run("closed-loop", overrides=overrides, out=tmp_path, report=False)
    np.testing.assert_allclose(result.read(-1).signed_offset[0, 0, [0, -1]], [-0.01, 0.01], 1e-5)


def test_a_controller_that_returns_nothing_or_too_little_is_named(in_process):
    def run_returning(offsets):
        kind = type("Odd", (Controller,), {"update": lambda *_: offsets, "__module__": __name__})
        return in_process("closed-loop", {"duration_s": 0.1, "balancer.controller": kind})

    assert "mostly returned None or NaN" in " ".join(run_returning(None).summary["warnings"])
    with pytest.raises(InputError, match=r"Odd' must return 8 numbers"):
        run_returning([0.0] * 7)


@pytest.mark.parametrize(
    ("first", "later", "words"),
    [
        ({}, {"std_v": 1}, "gave std_v from sample 50"),
        ({"std_v": 1}, {}, "gave no std_v from sample 50"),
    ],
)
def test_a_field_that_comes_and_goes_is_not_recorded_out_of_place(in_process, first, later, words):
    class Fickle(Estimator):
        fields = first

        def update(self, samples):
            fields, self.fields = {"voltage_v": 1200} | self.fields, later
            shape = samples.gates.shape
            return ArmEstimates(**{name: np.full(shape, v) for name, v in fields.items()})

    with pytest.raises(RunError, match=f"Fickle' {words}"):
        in_process("realistic", SHORT | {"link.block_samples": 50}, estimators=["arm-mean", Fickle])


@pytest.mark.parametrize(
    ("method", "result", "words"),
    [
        ("update", ArmEstimates(voltage_v=None), r"voltage_v of shape \(\)"),
        ("update", ArmEstimates(voltage_v=[["high"]]), "voltage_v that is not numbers"),
        ("update", np.zeros((100, 8)), "must return ArmEstimates"),
        ("health", {"drift": 1}, "must return Health"),
        ("health", Health(figures={"drift": "much"}), "must return Health"),
    ],
)
def test_a_result_of_the_wrong_kind_is_named(in_process, method, result, words):
    odd = type("Odd", (Blind,), {method: lambda *_: result, "__module__": __name__})
    with pytest.raises(InputError, match=f"Odd'.* {words}"):
        in_process("realistic", SHORT, estimators=[odd])


def test_a_state_that_could_not_be_written_into_is_named():
    counting = type("Counting", (), {"state": lambda _: {"count": 3}})()
    with pytest.raises(InputError, match=r"Counting.state\(\) must return NumPy arrays"):
        state_of(counting)


def test_arms_may_share_the_array_that_they_return(in_process):
    class Thrifty(Estimator):
        shared_v = np.empty((100, 8))

        def update(self, samples):
            self.shared_v[:] = samples.v_arm[:, None]
            return ArmEstimates(voltage_v=self.shared_v)

    block = in_process("realistic", SHORT, estimators=[Thrifty]).read()
    (estimates,) = block.estimates.values()
    np.testing.assert_array_equal(estimates.voltage_v[..., 0], block.v_arm)


def test_classes_that_cannot_work_are_refused(lab):
    with pytest.raises(InputError, match="exists only in this process"):
        run(estimators=[local_class(1)], **lab)
    with pytest.raises(InputError, match="two different classes"):
        run(estimators=[local_class(1), local_class(2)])
    with pytest.raises(InputError, match="name or its class"):
        run(estimators=[object()])


@pytest.mark.parametrize(
    ("key", "name", "line"),
    [
        ("estimator.names", "InUpdate", 8),
        ("estimator.names", "InInit", 12),
        ("balancer.controller", "InControl", 16),
    ],
)
def test_an_error_shows_the_users_frames_and_none_of_ours(
    tmp_path, monkeypatch, in_process, key, name, line
):
    (tmp_path / "my_faulty.py").write_text(FAULTY)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(RunError) as failure:
        in_process("closed-loop", {"duration_s": 0.1, key: f"my_faulty:{name}"})
    text = str(failure.value)
    assert f'my_faulty.py", line {line}' in text
    assert 'my_faulty.py", line 4, in helper\n    return 1 / 0' in text
    assert text.count('File "') == 2
    assert isinstance(failure.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize(
    ("key", "name"),
    [
        ("estimator.names", "InUpdate"),
        ("estimator.names", "InInit"),
        ("balancer.controller", "InControl"),
    ],
)
def test_a_users_exit_is_a_failure_with_its_line(tmp_path, monkeypatch, in_process, key, name):
    (tmp_path / "my_exit.py").write_text(FAULTY.replace("return 1 / 0", "raise SystemExit(0)"))
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(RunError, match=r'my_exit.py", line 4'):
        in_process("closed-loop", {"duration_s": 0.1, key: f"my_exit:{name}"})


@pytest.mark.parametrize("key", ["estimator.names", "balancer.controller", "controller.source"])
def test_a_script_that_exits_when_it_is_imported_is_named(tmp_path, monkeypatch, in_process, key):
    (tmp_path / "my_script.py").write_text("raise SystemExit(0)")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match=r"cannot load .*my_script:Mine.*SystemExit"):
        in_process("realistic", SHORT | {key: "my_script:Mine"})


def test_the_traceback_comes_back_from_a_node(lab, tmp_path):
    done = mmc_hil(
        *("run", "--broker", lab["broker"], "--node", lab["node"], "--out", tmp_path),
        *("--estimator", "tests.own_estimators:Failing"),
    )
    assert done.returncode == 1
    assert 'own_estimators.py", line ' in done.stderr
    assert 'raise ZeroDivisionError("my mistake")' in done.stderr


@pytest.mark.slow
def test_in_process_lets_a_debugger_in(tmp_path):
    (tmp_path / "mine.py").write_text(FAULTY.replace("return 1 / 0", "breakpoint(); 1 / 0"))
    arguments = ("run", "--in-process", "--estimator", "mine:InUpdate")
    done = mmc_hil(*arguments, cwd=tmp_path, input="p 6 * 7\ncontinue\n")
    assert "(Pdb) 42" in done.stdout


class Scribbling(Blind):
    def update(self, samples):
        samples.v_arm[:] /= 1000
        samples.i_arm[:] = np.nan
        samples.gates[:] = 0
        return super().update(samples)


@pytest.mark.parametrize("order", [1, -1])
def test_an_estimator_that_changes_its_samples_disturbs_nothing_else(in_process, order):
    overrides = {"duration_s": 0.05}
    alone = in_process(overrides=overrides).read().estimates["edge-aware"]
    both = in_process(overrides=overrides, estimators=[Scribbling, "edge-aware"][::order])
    np.testing.assert_array_equal(both.read().estimates["edge-aware"].voltage_v, alone.voltage_v)
    assert list(both.alarms()) == []
