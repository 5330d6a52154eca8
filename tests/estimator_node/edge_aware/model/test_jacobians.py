"""F and H against finite differences of the model that they linearise."""

import numpy as np
import pytest

from estimator_node.estimators.edge_aware.inputs.current import take_current
from estimator_node.estimators.edge_aware.model import measurement
from estimator_node.estimators.edge_aware.model.circuit import integrate
from estimator_node.estimators.edge_aware.model.circuit_by_clamp import integrate_by_clamp
from estimator_node.estimators.edge_aware.model.clamps import soften_clamps
from estimator_node.estimators.edge_aware.model.transition import linearise
from estimator_node.estimators.edge_aware.setup import const, states

MODULES, ARM = 4, 12
TOGGLES = [(0.2, 1, 1), (0.55, 0, -1), (0.97, 3, 1)]
"""When, which module, and its change."""


def interval(parts, shift=0.0, step=integrate, volts=(101, 99, 103, 97)):
    """Carry the filter through one interval, from a state that is shifted by so much."""
    x, modules, current = parts.x, parts.modules, parts.current
    x[:ARM] = [*volts, 1.1, 0.9, 1.0, 1.2, 0.01, 0.02, 0.0, 0.03]
    x += shift
    modules["inserted"] = [1, 0, 1, 0]
    for name, duties in (("index", 0.3), ("angle", -0.2), ("level", [1, 0.5, -0.5, -1])):
        modules[f"duty_per_{name}"] = duties
    for reading_a in (18.0, 19.0, 20.0):
        offset_a, lag = x[ARM + states.CURRENT_OFFSET], x[ARM + states.CURRENT_LAG]
        take_current(parts.tuning, current, reading_a, False, False, offset_a, lag)
    toggles = parts.toggles[: len(TOGGLES)]
    toggles["at"], toggles["module"], toggles["change"] = np.transpose(TOGGLES)
    toggles["sooner"] = toggles["later"] = 0.002
    measurement.remember(parts.tuning, parts.measurement, modules, toggles, parts.recent)
    step(parts.tuning, current, modules, x, toggles)
    return parts


def differences(function, size, step):
    return np.transpose(
        [(function(shift) - function(-shift)) / (2 * step) for shift in step * np.eye(size)]
    )


@pytest.mark.parametrize("step", [integrate, integrate_by_clamp])
def test_f_is_the_slope_of_the_circuit(new_parts, step):
    parts = interval(new_parts(), step=step)
    linearise(parts.tuning, parts.current, parts.modules, 0.0, parts.F)
    slopes = differences(
        lambda shift: interval(new_parts(), shift, step).x[:MODULES], len(parts.x), 1e-4
    )
    given = np.zeros_like(slopes)
    given[:, :ARM] = np.hstack([np.diag(each) for each in (np.ones(MODULES), *parts.F.by_own)])
    given[:, ARM : ARM + states.MOVING] = parts.F.by_arm.T
    # F leaves out what is of second order in the interval, such as the ripple's pull on a duty.
    assert (np.abs(given - slopes) <= 0.03 * np.abs(slopes).max(axis=0) + 1e-9).all()
    # A long arm's current has too little ripple to follow.
    assert given.any(axis=0).sum() == ARM + states.MOVING - (step is integrate_by_clamp)


def test_a_conducting_clamp_evens_out_the_errors_of_its_modules(new_parts):
    clamped = {"converter.clamps": True, "converter.clamp_inductance_h": 1e-3}

    def carried(shift=0.0):
        return interval(new_parts(clamped), shift, volts=(100, 100, 90, 100))

    parts = carried()
    parts.modules["apart_std_v"] = 1e-3  # so the diode's state is sure
    soften_clamps(parts.modules, parts.x)
    linearise(parts.tuning, parts.current, parts.modules, 0.0, parts.F)
    slopes = differences(lambda shift: carried(shift).x[:MODULES], len(parts.x), 1e-4)
    gained, lost = parts.F.to_top[2], parts.F.from_bottom[2]
    expected = const.CLAMP_SLOPE_SHARE * np.array([slopes[2, 3], slopes[3, 2]])
    assert [gained, lost] == pytest.approx(expected, rel=0.1)
    assert slopes[2, ARM + states.CLAMP_DROP] == pytest.approx(-slopes[2, 3], rel=0.1)


@pytest.mark.parametrize(
    "sensors",
    [
        {},
        {"sensors.voltage": {"time_constant_s": 2e-5}},
        {"sensors.voltage": {"first_order_hz": 1e4, "tail_share": 0.02, "tail_s": 1e-3}},
        {"sensors.voltage_across": "arm"},
    ],
    ids=str,
)
def test_h_is_the_slope_of_the_expected_reading(new_parts, sensors):
    parts = interval(new_parts(sensors))

    def expected_v(shift):
        x, modules = parts.x + shift, parts.modules
        errors = x[ARM + states.INDEX_ERROR : ARM + states.LEVEL_ERROR + 1]
        duties = [modules[f"duty_per_{name}"] for name in ("index", "angle", "level")]
        modules["duty_error"] = errors @ duties
        measurement.weigh_modules(
            parts.tuning, parts.state.measurement, modules, x, parts.recent, parts.response
        )
        return measurement.expected_voltage(
            parts.tuning, parts.measurement, parts.current, modules, x, parts.H
        )

    slopes = differences(expected_v, len(parts.x), 1e-4)
    expected_v(0.0)
    given = np.r_[parts.H.by_voltage, np.zeros(2 * MODULES), parts.H.by_arm]
    assert given == pytest.approx(slopes, rel=0.03, abs=1e-6)
