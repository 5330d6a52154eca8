"""A particle swarm that fits the module voltages to a window of arm voltages."""

import math
import zlib
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import ArmEstimates, ArmSamples, ArmSetup, Floats
from estimator_node.estimators.correction import option, take_innovation
from estimator_node.estimators.paper_model import Model, make_model, predict, remember
from estimator_node.estimators.rivals.common import (
    Gates,
    Rival,
    model_step_v,
    outlier_bound_v,
    reading_noise_v,
    tempered,
)
from estimator_node.kernels import kernel

_INERTIA, _PULL = 0.7298, 1.4962  # Clerc and Kennedy's constriction
_MODULUS, _MULTIPLIER = 2**31 - 1, 48271  # Park and Miller's generator
_WINDOWS_A_CYCLE = 20
_MOST_COUNT = 1000


class Swarm(NamedTuple):
    """The window, and the particles. A particle is a correction δ to every module's voltage."""

    iterations: int
    stiffness: float
    outlier_v: float
    errors_v: Floats
    gates: Gates
    filled: NDArray[np.int64]
    random: NDArray[np.int64]
    places_v: Floats
    speeds_v: Floats
    best_places_v: Floats
    best_costs: Floats


class Pso(Rival):
    """The model carries V on. After each window, V += the δ that the swarm finds to minimise

    Σ (e_k − S_kᵀ·δ)² + `stiffness`·δᵀ·δ.
    """

    def __init__(
        self,
        setup: ArmSetup,
        particles: int = 10,
        iterations: int = 40,
        window: int | None = None,
        stiffness: float | None = None,
        outlier_v: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(setup)
        self._model = self._make_model()
        if window is None:
            cycle_samples = setup.sample_hz / setup.modulation.output_hz
            window = min(math.ceil(cycle_samples / _WINDOWS_A_CYCLE), _MOST_COUNT)
        rows = _count("window", window), setup.converter.modules
        shape = _count("particles", particles), setup.converter.modules
        # R over the variance that the voltages gain in a window, as in a Kalman filter.
        balanced = (reading_noise_v(setup) / model_step_v(setup)) ** 2 / window
        if type(seed) is not int:
            raise ValueError(f"seed must be a whole number, not {seed!r}")
        self._swarm = Swarm(
            iterations=_count("iterations", iterations),
            stiffness=option("stiffness", stiffness, balanced, zero=True),
            outlier_v=outlier_bound_v(setup, outlier_v),
            errors_v=np.zeros(window),
            gates=np.zeros(rows, np.int8),
            filled=np.zeros(1, np.int64),
            random=np.array(
                [zlib.crc32(f"{seed} {setup.arm}".encode()) % (_MODULUS - 1) + 1], "i8"
            ),
            places_v=np.zeros(shape),
            speeds_v=np.zeros(shape),
            best_places_v=np.zeros(shape),
            best_costs=np.zeros(particles),
        )

    def _make_model(self) -> Model:
        return make_model(self.setup, "conventional")

    def update(self, samples: ArmSamples) -> ArmEstimates:
        return self._run(_estimate, samples, self._model, self._swarm)

    def state(self) -> dict[str, NDArray[Any]]:
        kept = ("errors_v", "gates", "filled", "random")  # the particles start anew each window
        swarm = {f"swarm_{name}": getattr(self._swarm, name) for name in kept}
        return super().state() | self._model.state() | swarm


class ParallelPso(Pso):
    """Its model also has the parallel mode, in which a clamp joins two neighbours."""

    def _make_model(self) -> Model:
        coupling = make_model(self.setup, "compensated").coupling
        return super()._make_model()._replace(coupling=coupling)


def _count(name: str, value: object) -> int:
    if type(value) is not int or not 1 <= value <= _MOST_COUNT:
        raise ValueError(f"{name} must be a whole number from 1 to {_MOST_COUNT}, not {value!r}")
    return value


@kernel
def _estimate(
    model: Model,
    swarm: Swarm,
    x: Floats,
    innovations: Floats,
    v_arm: Floats,
    i_arm: Floats,
    gates: Gates,
    estimates: Floats,
) -> None:
    for k in range(len(v_arm)):
        predict(model, x)
        error_v = take_innovation(innovations, x, gates[k], v_arm[k])
        row, sound = swarm.filled[0], math.isfinite(error_v)
        swarm.errors_v[row] = tempered(error_v, swarm.outlier_v) if sound else 0.0
        for j in range(len(x)):
            swarm.gates[row, j] = gates[k, j] if sound else 0
        swarm.filled[0] = (row + 1) % len(swarm.errors_v)
        if swarm.filled[0] == 0:
            leader = _search(swarm)
            for j in range(len(x)):
                x[j] += swarm.best_places_v[leader, j]
        remember(model, gates[k], i_arm[k])
        for j in range(len(x)):
            estimates[k, j] = x[j]


@kernel
def _search(swarm: Swarm) -> int:
    """Returns the particle that has found the least cost."""
    _scatter(swarm)
    leader = 0
    for iteration in range(swarm.iterations + 1):
        for particle in range(len(swarm.best_costs)):
            if iteration > 0:
                _fly(swarm, particle, leader)
            cost = _cost(swarm, swarm.places_v[particle])
            if iteration == 0 or cost < swarm.best_costs[particle]:
                swarm.best_costs[particle] = cost
                for j in range(len(swarm.places_v[particle])):
                    swarm.best_places_v[particle, j] = swarm.places_v[particle, j]
                if cost < swarm.best_costs[leader]:
                    leader = particle
    return leader


@kernel
def _scatter(swarm: Swarm) -> None:
    """About as far as the errors are large. The first starts at the model's own prediction."""
    modules, squares = len(swarm.places_v[0]), 0.0
    for row in range(len(swarm.errors_v)):
        squares += swarm.errors_v[row] ** 2
    reach_v = math.sqrt(squares / len(swarm.errors_v) / modules)
    for particle in range(len(swarm.best_costs)):
        for j in range(modules):
            place_v = reach_v * (2 * _uniform(swarm.random) - 1)
            swarm.places_v[particle, j] = place_v if particle > 0 else 0.0
            swarm.speeds_v[particle, j] = 0.0


@kernel
def _fly(swarm: Swarm, particle: int, leader: int) -> None:
    """Toward its own best place, and the leader's."""
    for j in range(len(swarm.places_v[particle])):
        place_v = swarm.places_v[particle, j]
        own_share = _uniform(swarm.random)
        led_share = _uniform(swarm.random)
        own_v = own_share * (swarm.best_places_v[particle, j] - place_v)
        led_v = led_share * (swarm.best_places_v[leader, j] - place_v)
        speed_v = _INERTIA * swarm.speeds_v[particle, j] + _PULL * (own_v + led_v)
        swarm.speeds_v[particle, j] = speed_v
        swarm.places_v[particle, j] = place_v + speed_v


@kernel
def _cost(swarm: Swarm, place_v: Floats) -> float:
    cost = 0.0
    for j in range(len(place_v)):
        cost += swarm.stiffness * place_v[j] ** 2
    for row in range(len(swarm.errors_v)):
        left_v = swarm.errors_v[row]
        for j in range(len(place_v)):
            left_v -= swarm.gates[row, j] * place_v[j]
        cost += left_v**2
    return cost


@kernel
def _uniform(state: NDArray[np.int64]) -> float:
    state[0] = state[0] * _MULTIPLIER % _MODULUS
    return float(state[0]) / _MODULUS
