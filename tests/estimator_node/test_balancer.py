import numpy as np
import pytest

from estimator_node import ArmEstimates, ArmSamples
from estimator_node.balancer.balancer import Balancer
from estimator_node.balancer.controllers import Controllers
from orchestrator import InputError, load_scenario


def command(voltage_v, std_v=1.0, v_arm=4800.0, overrides=None):
    job = load_scenario("closed-loop", overrides).job_settings(["upper"])
    samples = ArmSamples(v_arm=np.array([v_arm]), i_arm=np.ones(1), gates=np.zeros((1, 8), "i1"))
    estimates = ArmEstimates(voltage_v=np.array([voltage_v]), std_v=np.full((1, 8), std_v))
    return Balancer(job, Controllers()).command(0, [samples], [estimates])


def test_a_low_module_is_charged_in_proportion():
    offsets = command([1188.0, 1212.0, *[1200.0] * 6])
    np.testing.assert_allclose(offsets, [[0.05, -0.05, 0, 0, 0, 0, 0, 0]], atol=1e-12)


def test_offsets_are_limited_and_keep_a_zero_mean():
    offsets = command([600.0, *[1200.0] * 7])
    assert offsets.max() == pytest.approx(0.1)
    assert offsets.sum() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    "doubt", [{"std_v": 25.0}, {"std_v": np.nan}, {"v_arm": np.nan}, {"voltage_v": [np.nan] * 8}]
)
def test_there_is_no_command_in_doubt(doubt):
    assert command(**{"voltage_v": [1200.0] * 8} | doubt) is None


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"balancer.controller": "proportionnal"}, "did you mean 'proportional'"),
        ({"balancer.options.gian": 1}, "its options: gain"),
        ({"balancer.options.gain": -1}, "gain must be"),
    ],
)
def test_a_wrong_controller_is_named(overrides, cause):
    with pytest.raises(InputError, match=cause):
        command([1200.0] * 8, overrides=overrides)
