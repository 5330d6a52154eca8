"""A balancing controller of your own. From this folder:

mmc-hil run closed-loop --set balancer.controller=own_controller:ProportionalIntegral
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator_node import ArmSetup, Controller


class ProportionalIntegral(Controller):
    """The integral removes the spread that steady leakage leaves under a proportional gain."""

    def __init__(self, setup: ArmSetup, gain: float = 5.0, integral_share: float = 0.01) -> None:
        super().__init__(setup)
        self._gain, self._integral_share = gain, integral_share
        self._integral = np.zeros(setup.converter.modules)

    def update(self, voltage_v: NDArray[np.float64], current_a: float) -> NDArray[np.float64]:
        offsets = -self._gain * (voltage_v - voltage_v.mean()) / self.setup.converter.rated_module_v
        self._integral[:] = np.clip(self._integral + self._integral_share * offsets, -0.05, 0.05)
        return offsets + self._integral

    def state(self) -> dict[str, NDArray[Any]]:
        return {"integral": self._integral}
