"""Call an estimator's methods. A user's gets arrays of its own, and what it returns is checked."""

import copy
import dataclasses
import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from estimator_node.cores import for_each_arm
from estimator_node.estimators.base import ArmEstimates, ArmSamples, Estimator, Health
from estimator_node.estimators.outside import OutsideEstimator
from plant_models.errors import USERS_FAILURES, InputError, RunError
from plant_models.parameters import Bridge

_Result = TypeVar("_Result")

_FILTERED_IN_A_MS = 1500
"""Samples × modules."""
_QUANTITIES = [each.name for each in dataclasses.fields(ArmEstimates)]


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("estimator_node.")


@dataclasses.dataclass
class ComputeTime:
    """The processor time of one estimator's updates. It is a clock's reading, and no state."""

    seconds: float = 0.0
    arm_samples: int = 0

    @property
    def per_sample_us(self) -> float | None:
        """For one sample of one arm."""
        return 1e6 * self.seconds / self.arm_samples if self.arm_samples else None


def check_bridge(name: str, estimator: Estimator, bridge: Bridge) -> None:
    """One that knows only half bridges would take a reversed module for an inserted one."""
    if bridge not in estimator.bridges:
        raise InputError(
            f"estimator {name!r} knows only {' and '.join(estimator.bridges)} bridges, "
            f"but converter.bridge is {bridge!r}"
        )


def update_arms(
    name: str, estimators: Sequence[Estimator], samples: Sequence[ArmSamples], spent: ComputeTime
) -> list[ArmEstimates]:
    """Our own filters only read their samples, so they share them and run side by side."""
    times_s: list[float] = []
    # A thread's clock stands still while others run, but so it does while another process works.
    clock = time.perf_counter if isinstance(estimators[0], OutsideEstimator) else time.thread_time

    def update(estimator: Estimator, own: ArmSamples) -> ArmEstimates:
        started_s = clock()
        estimates = _called(name, estimator.update, own)
        times_s.append(clock() - started_s)
        return estimates

    if not is_built_in(type(estimators[0])):
        unchecked = map(update, estimators, copy.deepcopy(samples))
        results = [_checked_copy(name, each, samples[0].gates.shape) for each in unchecked]
    else:
        expected_ms = samples[0].gates.size / _FILTERED_IN_A_MS
        results = for_each_arm(update, expected_ms, estimators, samples)
    spent.seconds += sum(times_s)
    spent.arm_samples += len(samples) * len(samples[0].v_arm)
    return results


def health_of(name: str, estimator: Estimator) -> Health:
    """With only the figures and texts that JSON can carry."""
    report = _called(name, estimator.health)
    try:
        figures = {str(key): float(value) for key, value in report.figures.items()}
        texts = [report.warnings] if isinstance(report.warnings, str) else report.warnings
        finite = {key: value for key, value in figures.items() if math.isfinite(value)}
        return Health(figures=finite, warnings=list(map(str, texts)))
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f"estimator {name!r}: health() must return Health, whose figures are numbers by name"
        ) from None


def state_of(part: Any) -> Mapping[str, NDArray[Any]] | None:  # noqa: ANN401
    """Of an estimator, a controller or one of our own parts."""
    state = part.state()
    if state is None or (
        isinstance(state, Mapping) and all(isinstance(each, np.ndarray) for each in state.values())
    ):
        return state
    raise InputError(
        f"{type(part).__name__}.state() must return NumPy arrays by name, or None; "
        "keep a single number in an array, so that a resume can write into it"
    )


def _called(name: str, method: Callable[..., _Result], *arguments: object) -> _Result:
    try:
        return method(*arguments)
    except USERS_FAILURES as error:
        ours = isinstance(error, InputError | RunError)
        if ours and isinstance(getattr(method, "__self__", None), OutsideEstimator):
            raise  # it names the file
        raise RunError(f"estimator {name!r} failed: {error!r}") from error


def _checked_copy(name: str, estimates: object, shape: tuple[int, ...]) -> ArmEstimates:
    """A copy, since the next arm's update may write into the same arrays."""
    if not isinstance(estimates, ArmEstimates):
        raise InputError(f"estimator {name!r} must return ArmEstimates")
    copies: dict[str, Any] = {}
    for quantity in _QUANTITIES:
        values = getattr(estimates, quantity)
        if values is None and quantity != "voltage_v":
            continue
        try:
            copies[quantity] = np.array(values, np.float64, order="C")
        except (TypeError, ValueError):
            raise InputError(f"estimator {name!r} gave {quantity} that is not numbers") from None
        if copies[quantity].shape != shape:
            raise InputError(
                f"estimator {name!r} gave {quantity} of shape {copies[quantity].shape}, "
                f"not (samples, modules) = {shape}"
            )
    return dataclasses.replace(estimates, **copies)
