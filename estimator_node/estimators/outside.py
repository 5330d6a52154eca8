"""An estimator whose work is done outside the node's process."""

from abc import abstractmethod

from estimator_node.estimators.base import Estimator


class OutsideEstimator(Estimator):
    """It holds a process, which must end with its run."""

    @abstractmethod
    def close(self) -> None:
        """End the process. It may be called more than once."""
