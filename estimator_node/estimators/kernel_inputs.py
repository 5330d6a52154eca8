"""Signals as kernels take them. They check no bounds, so the shapes are checked here."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import ArmSamples, ArmSetup
from plant_models.signals import SIGNALS


def kernel_input(setup: ArmSetup, samples: ArmSamples, name: str) -> NDArray[Any]:
    """One signal, in one piece. An absent one is an empty array."""
    rows, per = len(samples.v_arm), SIGNALS[name].per
    values: NDArray[Any] | None = getattr(samples, name)
    if values is None:
        if name == "v_group" and (groups := setup.voltage_groups) > 1:
            raise ValueError(f"sensors.voltage_groups is {groups}, but v_group is missing")
        if name == "levels" and setup.converter.has_full_bridges:
            raise ValueError('converter.bridge is "full", but the samples have no levels')
        return np.empty((rows, 0) if per in ("module", "group") else 0)
    shape: tuple[int, ...] = (rows,)
    if per in ("module", "group"):
        shape = rows, setup.converter.modules if per == "module" else setup.voltage_groups
    if values.shape != shape:
        raise ValueError(f"{name} has shape {values.shape}, not {shape}")
    values = np.ascontiguousarray(values, np.int8 if name == "gates" else np.float64)
    return values if values.flags.aligned else values.copy()
