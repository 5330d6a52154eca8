"""The interface of a balancing controller, and the built-in one."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from numpy.typing import NDArray

from estimator_node.estimators.base import ArmSetup, Floats
from estimator_node.plugins import Plugins


class Controller(ABC):
    """Balances one arm. The node makes one instance for each arm.

    Options from the scenario arrive as keyword arguments after `setup`.
    """

    def __init__(self, setup: ArmSetup) -> None:
        self.setup = setup

    @abstractmethod
    def update(self, voltage_v: Floats, current_a: float) -> Floats:
        """An offset for each module's reference, from the estimates and the measured current.

        The modulator multiplies it by the sign of the arm current, so a positive offset charges
        the module. The node removes the mean and applies `max_offset`.
        """

    def state(self) -> dict[str, NDArray[Any]] | None:
        """As `Estimator.state`."""
        return None


class Proportional(Controller):
    """offset_j = −k·(V_j − mean) / V_rated."""

    def __init__(self, setup: ArmSetup, gain: float = 5.0) -> None:
        super().__init__(setup)
        if not 0 <= float(gain) <= 1000:
            raise ValueError("gain must be from 0 to 1000")
        self._per_volt = -float(gain) / setup.converter.rated_module_v

    def update(self, voltage_v: Floats, current_a: float) -> Floats:
        return self._per_volt * (voltage_v - float(voltage_v.sum()) / len(voltage_v))

    def state(self) -> dict[str, NDArray[Any]]:
        return {}


class Sorting(Proportional):
    """For a modulator that sorts: each module's shortfall, as a share of rated voltage."""

    def __init__(self, setup: ArmSetup) -> None:
        super().__init__(setup, gain=1.0)


class Controllers(Plugins[Controller]):
    noun = "controller"
    base = Controller
    built_in: ClassVar = {
        "proportional": "estimator_node.balancer.controllers:Proportional",
        "sorting": "estimator_node.balancer.controllers:Sorting",
    }
