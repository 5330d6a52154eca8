"""One run's computation: estimators, protection and the balancer. Requests in, replies out."""

import contextlib
import functools
import itertools
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from estimator_node.balancer.balancer import Balancer
from estimator_node.balancer.controllers import Controllers
from estimator_node.cores import for_each_arm
from estimator_node.estimator_calls import (
    ComputeTime,
    check_bridge,
    health_of,
    is_built_in,
    state_of,
    update_arms,
)
from estimator_node.estimators.base import ArmEstimates, ArmSamples, Estimator
from estimator_node.estimators.estimated_current import estimated_currents_a, with_estimated_current
from estimator_node.estimators.outside import OutsideEstimator
from estimator_node.estimators.registry import Registry
from estimator_node.protection.monitor import ArmProtection
from estimator_node.protection.settings import Alarm
from estimator_node.protocol.frames import MAX_FRAME_BYTES, Arrays, Kind, Message, can_carry
from estimator_node.protocol.payloads import (
    COMMANDS,
    COMPUTE_TIMES,
    ESTIMATE_DTYPES,
    alarm_fields,
    estimate_key,
    heard_rows,
    withhold_together,
)
from estimator_node.protocol.sender import CHECKPOINT_PREFIX
from estimator_node.settings import JobSettings
from estimator_node.standing_alarms import StandingAlarms
from plant_models.clock import Clock
from plant_models.errors import RunError
from plant_models.signals import SIGNALS

_MAX_CHECKPOINT_BYTES = MAX_FRAME_BYTES // 2
_JUDGED_IN_A_MS = 40_000
"""Samples × modules, by protection."""


@dataclass(frozen=True)
class Catalogue:
    """What a node may run."""

    estimators: Registry = field(default_factory=Registry)
    controllers: Controllers = field(default_factory=Controllers)

    @classmethod
    def naming(cls, estimators: Iterable[str], controllers: Iterable[str]) -> Self:
        """What is installed, and these as well, each of which is loaded now to check it."""
        estimators, controllers = list(estimators), list(controllers)
        catalogue = cls(Registry(estimators), Controllers(controllers))
        for name in estimators:
            catalogue.estimators.load(name)
        for name in controllers:
            catalogue.controllers.load(name)
        return catalogue


class Job:
    """Answers one run's requests, in order. The first estimator feeds all that follows it."""

    def __init__(self, settings: JobSettings, catalogue: Catalogue) -> None:
        self.settings = settings
        setups = [settings.setup(arm) for arm in settings.arms]
        self._estimators: dict[str, list[Estimator]] = {name: [] for name in settings.estimators}
        with self._closed_on_failure():
            for (name, options), setup in itertools.product(settings.estimators.items(), setups):
                self._estimators[name].append(catalogue.estimators.create(name, setup, options))
                check_bridge(name, self._estimators[name][-1], setup.converter.bridge)
        self._spent = {name: ComputeTime() for name in self._estimators}
        self._protections = [
            ArmProtection(setup, settings.protection, settings.baselines.get(setup.arm))
            for setup in setups
        ]
        # No leg's state depends on another's, so a node for each gives the same results as one.
        self._balancers = [
            (places, Balancer(settings.of_leg(phase), catalogue.controllers))
            for phase, places in settings.legs.items()
            if settings.balancer
        ]
        self.alarms = StandingAlarms(settings)
        self._done = np.zeros(1, np.int64)

    @property
    def done(self) -> int:
        """The samples taken so far."""
        return int(self._done[0])

    @property
    def built_in(self) -> bool:
        """Whether it runs none of a user's code."""
        return all(is_built_in(type(part)) for part in self._parts())

    def answer(self, request: Message) -> Message:
        """The reply to `SAMPLES` or `REPORT`."""
        if request.kind is Kind.REPORT:
            times_us = {name: each.per_sample_us for name, each in self._spent.items()}
            report = {"health": self._health(), COMPUTE_TIMES: times_us}
            return Message(Kind.HEALTH, request.run, request.sequence, report)
        started_s = time.perf_counter()
        with self._closed_on_failure():
            arrays, alarms = self._process(request.arrays)
        fields: dict[str, Any] = {"compute_us": round((time.perf_counter() - started_s) * 1e6)}
        fields |= alarm_fields(alarms)
        if request.fields.get("checkpoint") and (state := self._state()) is not None:
            fields["checkpoint"] = True
            arrays |= {name: array.copy() for name, array in state.items()}
        return Message(Kind.ESTIMATES, request.run, request.sequence, fields, arrays)

    def close(self) -> None:
        """End its estimators' processes now, and not when the job is forgotten."""
        for estimator in itertools.chain(*self._estimators.values()):
            if isinstance(estimator, OutsideEstimator):
                estimator.close()

    @contextlib.contextmanager
    def _closed_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.close()
            raise

    def restore(self, checkpoint: Arrays) -> None:
        state = self._state() or {}

        def layout(arrays: Arrays) -> dict[str, object]:
            return {name: (array.dtype, array.shape) for name, array in arrays.items()}

        if layout(state) != layout(checkpoint):
            raise RunError("the checkpoint does not fit this node: was it restarted with new code?")
        for name, array in state.items():
            array[...] = checkpoint[name]

    def _process(self, signals: Arrays) -> tuple[dict[str, NDArray[Any]], list[Alarm]]:
        shape, arrived = signals["gates"].shape, heard_rows(signals).view(np.int8)
        signals = {name: values for name, values in signals.items() if name in SIGNALS}
        samples = [ArmSamples.of_arm(signals, arm) for arm in range(shape[1])]
        arrays, results = {}, []
        for place, (name, estimators) in enumerate(self._estimators.items()):
            results.append(update_arms(name, estimators, samples, self._spent[name]))
            for quantity, dtype in ESTIMATE_DTYPES.items():
                if getattr(results[-1][0], quantity) is not None:
                    array = arrays[estimate_key(place, quantity)] = np.empty(shape, dtype)
                    for arm, estimates in enumerate(results[-1]):
                        array[:, arm] = getattr(estimates, quantity)
            if currents_a := estimated_currents_a(results[-1]):
                arrays[estimate_key(place, "current_a")] = np.stack(currents_a, 1, dtype="<f4")
        origin = self.settings.origin + self.done
        samples = list(map(with_estimated_current, samples, results[0]))
        judge = functools.partial(ArmProtection.update, origin=origin, arrived=arrived)
        expected_ms = samples[0].gates.size / _JUDGED_IN_A_MS
        judged = for_each_arm(judge, expected_ms, self._protections, samples, results[0])
        alarms = sorted(itertools.chain(*judged), key=lambda alarm: alarm.time_s)
        if self._balancers:
            arrays[COMMANDS] = self._commands(samples, results[0], alarms)
        self.alarms.take(alarms)
        self._done += shape[0]
        return arrays, alarms

    def _commands(
        self, samples: Sequence[ArmSamples], estimates: Sequence[ArmEstimates], alarms: list[Alarm]
    ) -> NDArray[np.float32]:
        """A command for each period that ends in the block; NaN where there is none."""
        settings, rows = self.settings, self._balancers[0][1].rows(self.done, len(samples[0].v_arm))
        shape = (len(rows), len(samples), settings.converter.modules)
        commands = np.full(shape, np.nan, np.float32)
        for period, row in enumerate(rows):
            before_s = Clock(settings.sample_hz, settings.origin).time_s(self.done + row + 0.5)
            self.alarms.take(alarm for alarm in alarms if alarm.time_s < before_s)
            for places, balancer in self._balancers:
                if self.alarms.doubt_any(places):
                    balancer.withhold()
                    continue
                own = [samples[arm] for arm in places], [estimates[arm] for arm in places]
                if (command := balancer.command(row, *own)) is not None:
                    commands[period, places] = command
        withhold_together(commands)
        return commands

    def _health(self) -> dict[str, dict[str, object]]:
        health: dict[str, dict[str, object]] = {}
        for name, estimators in self._estimators.items():
            for place, arm in enumerate(self.settings.arms):
                report = health_of(name, estimators[place])
                if name == next(iter(self._estimators)):
                    report.warnings.extend(self._protections[place].warnings())
                    for places, balancer in self._balancers:
                        if place in places:
                            report.warnings.extend(balancer.warnings(places.index(place)))
                health.setdefault(name, {})[arm] = asdict(report)
        return health

    def _parts(self) -> Iterator[Any]:
        for estimators in self._estimators.values():
            yield from estimators
        yield from self._protections
        for _, balancer in self._balancers:
            yield balancer
            yield from balancer.controllers
        yield self.alarms

    def _state(self) -> dict[str, NDArray[Any]] | None:
        """Every live array, or `None` if some part has no state that a frame can carry."""
        state: dict[str, NDArray[Any]] = {f"{CHECKPOINT_PREFIX}done": self._done}
        for place, part in enumerate(self._parts()):
            if (own := state_of(part)) is None:
                return None
            state |= {f"{CHECKPOINT_PREFIX}{place}/{name}": array for name, array in own.items()}
        fits = sum(array.nbytes for array in state.values()) <= _MAX_CHECKPOINT_BYTES
        return state if fits and all(map(can_carry, state.values())) else None


def warmed_job(settings: JobSettings, catalogue: Catalogue) -> Job:
    """A job whose kernels are compiled, so that its first block is as quick as the rest."""
    job = Job(settings, catalogue)
    if job.built_in:
        shape = (2, len(settings.arms), settings.converter.modules)
        signals = {"v_arm": np.zeros(shape[:2]), "i_arm": np.zeros(shape[:2])}
        signals["gates"] = np.zeros(shape, np.int8)
        if settings.converter.has_full_bridges:
            signals["levels"] = np.zeros(shape)
        if settings.voltage_groups > 1:
            signals["v_group"] = np.zeros((*shape[:2], settings.voltage_groups))
        Job(settings, catalogue).answer(Message(Kind.SAMPLES, "", arrays=signals))
    return job
