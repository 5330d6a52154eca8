"""What several rivals share: their default gain, their outliers, and an arm's readings."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import ArmEstimates, ArmSamples, ArmSetup, Floats
from estimator_node.estimators.correction import ArmVoltageFilter, option
from estimator_node.estimators.kernel_inputs import kernel_input
from estimator_node.estimators.paper import default_process_noise_v
from estimator_node.estimators.sensor_response import mean_delay_s
from estimator_node.kernels import kernel
from plant_models.parameters import Sensor, Sensors, group_bounds

Gates = NDArray[np.int8]

_FLOOR_SHARE = 0.008
"""Of a module: what the model leaves out of a reading, such as every resistive drop."""
_OUTLIER_SHARE = 0.01
_NEVER_V = 1e29
_MOST_GAIN = 0.8
_RIPPLE_SHARE = 0.05
_FIXED_GAIN_MARGIN = 1.5
"""Over a Kalman filter's Q. A fixed gain cannot favour what the gates seldom show."""


class Rival(ArmVoltageFilter):
    """Its kernel gets the arm voltage less the junctions' drops."""

    def _run(self, kernel: Callable[..., None], samples: ArmSamples, *own: object) -> ArmEstimates:
        drops_v = self.setup.converter.modules * _junction_drop_v(self.setup, samples)
        return super()._run(kernel, replace(samples, v_arm=samples.v_arm - drops_v), *own)


def _junction_drop_v(setup: ArmSetup, samples: ArmSamples) -> Floats:
    """Of one module, inserted or not. In an arm of 40 V modules they add up to half a module."""
    direction = np.nan_to_num(np.sign(kernel_input(setup, samples, "i_arm")))
    return np.asarray(setup.converter.junction_drop_v * direction)


def reading_noise_v(setup: ArmSetup, *, of_a_group: bool = False) -> float:
    """σ of a reading that holds the modules which its gates say."""
    sensors = setup.sensors
    sensor_v = 0 if not sensors else sensors.voltage_noise_v if of_a_group else sensors.arm_noise_v
    return math.hypot(sensor_v, _FLOOR_SHARE * setup.converter.rated_module_v)


def outlier_bound_v(setup: ArmSetup, given_v: float | None) -> float:
    """The innovation past which a reading is taken not to hold the modules that its gates say.

    A sample in dead time, or from a late sensor, is off by a whole module.
    """
    misses = setup.converter.dead_time_s or stated_delay_s(setup)
    default_v = setup.converter.rated_module_v / 2 if misses else _NEVER_V
    return option("outlier_v", given_v, default_v)


def stated_delay_s(setup: ArmSetup) -> float:
    """By how much a voltage reading is later than the recorded gates."""
    sensors, converter = setup.sensors or Sensors(), setup.converter
    switch_s = converter.driver_delay_s + converter.dead_time_s / 2
    return mean_delay_s(sensors.voltage or Sensor()) + switch_s - sensors.gate_delay_s


def ripple_step_v(setup: ArmSetup) -> float:
    """How far the ripple moves a module in one sample: what a method with no model must follow."""
    turn_rad = math.tau * setup.modulation.output_hz / setup.sample_hz
    return _RIPPLE_SHARE * setup.converter.rated_module_v * turn_rad


def model_step_v(setup: ArmSetup) -> float:
    """How far a module strays from the model in one sample, for a method with a fixed gain."""
    return _FIXED_GAIN_MARGIN * default_process_noise_v(setup)


def settled_gain(setup: ArmSetup, step_v: float) -> float:
    """About the share of an innovation that a Kalman filter takes, if modules move that far."""
    return min(math.sqrt(setup.converter.modules) * step_v / reading_noise_v(setup), _MOST_GAIN)


def default_gain(setup: ArmSetup) -> float:
    return settled_gain(setup, model_step_v(setup))


def sensor_bounds(setup: ArmSetup) -> NDArray[np.int64]:
    """Sensor g spans the modules from `bounds[g]` up to `bounds[g + 1]`."""
    return np.array(group_bounds(setup.converter.modules, setup.voltage_groups), np.int64)


def readings_v(setup: ArmSetup, samples: ArmSamples) -> Floats:
    """By [sample, sensor], also where the arm has only one, and less the junctions' drops."""
    name = "v_arm" if setup.voltage_groups == 1 else "v_group"
    readings = kernel_input(setup, samples, name).reshape(-1, setup.voltage_groups)
    drops_v = np.outer(_junction_drop_v(setup, samples), np.diff(sensor_bounds(setup)))
    return np.asarray(readings - drops_v)


@kernel
def tempered(error_v: float, outlier_v: float) -> float:
    """An outlier still counts a little, so that an estimate which is far off comes back."""
    if abs(error_v) <= outlier_v:
        return error_v
    return math.copysign(_OUTLIER_SHARE * outlier_v, error_v)


@kernel
def tempered_variance(r: float, error_v: float, outlier_v: float) -> float:
    """The same for a Kalman filter, whose P then grows until it does believe them."""
    return r if abs(error_v) <= outlier_v else r + error_v**2


@kernel
def count_inserted(gates: Gates) -> int:
    inserted = 0
    for j in range(len(gates)):
        inserted += gates[j]
    return inserted


@kernel
def share_out(x: Floats, gates: Gates, total_v: float) -> None:
    """V += total·S / (Sᵀ·S): equal parts for the inserted modules."""
    step_v = total_v / max(count_inserted(gates), 1)
    for j in range(len(x)):
        x[j] += step_v * gates[j]
