"""The emulated rig sorts by the node's estimates, and passes them to its controller."""

import bisect
from collections import Counter, deque

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.rig.command.frame import CommandFrame
from orchestrator.plants.rig.command.kinds import command_kinds
from orchestrator.plants.simulated.estimate_feed import Estimate
from orchestrator.plants.simulated.simulation import Simulation
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Array, Block, join_blocks, switching_states
from plant_models.signals import SIGNALS

_PERIOD_S = 0.001  # without a balancer to give one
_LONGEST_COUNT_S = 1.0  # estimates that are older order nothing, since counted charge drifts


class EstimateUse:
    """An arm's estimates serve while they are trusted and fresh by the plant's own time.

    Otherwise its modules take turns, and a controller gets the safe estimates.
    """

    def __init__(
        self,
        scenario: Scenario,
        frame: CommandFrame,
        simulation: Simulation,
        first_time_s: float | None,
    ) -> None:
        """`first_time_s` is the rig's time before its first sample, if it sends its time."""
        self._frame, self._simulation, self._hz = frame, simulation, scenario.sample_hz
        converter, balancer = scenario.converter, scenario.balancer
        self._first_time_s = first_time_s if frame.has("estimate_time") else None
        self._lifetime = frame.lifetimes_s["estimates"] * self._hz
        self._period = max(round((balancer.period_s if balancer else _PERIOD_S) * self._hz), 1)
        self._rated_v = converter.rated_module_v
        self._places = {
            key: np.array(
                [frame.places.get(name, -1) for name in _names(key, scenario, simulation.arms)]
            ).reshape(len(simulation.arms), -1)
            for key in ("v_est", "v_std", "trusted")
        }
        self._estimate_places = [k for k, x in enumerate(frame.kinds) if x.source == "estimates"]
        self._values, self._taken = frame.safe, 0
        self._serving = np.zeros(len(simulation.arms), bool)
        self._sorter: _Sorter | None = None
        ordered_elsewhere = frame.has("signed_offset") or (scenario.controller and not balancer)
        if scenario.modulation.kind != "phase-shifted" and not ordered_elsewhere:
            self._sorter = _Sorter(scenario, simulation)
        self.counters: Counter[str] = Counter()

    def advance(self, samples: int, values: Table) -> Block:
        """Take samples under the command with these values."""
        simulation, parts = self._simulation, []
        if (values != self._values)[self._estimate_places].any():
            self._values, self._taken = values, simulation.done
            if self._first_time_s is not None:
                time_s = values[self._frame.places["estimate_time"]] - self._first_time_s
                self._taken = round(time_s * self._hz)
        end = simulation.done + samples
        while simulation.done < end:  # even when it catches up, no order is held past its period
            self._use(sort=simulation.done % self._period == 0)
            step = min(self._period - simulation.done % self._period, end - simulation.done)
            parts.append(simulation.advance(step))
            self.counters["samples_on_estimates"] += step * bool(self._serving.all())
            if self._sorter:
                self._sorter.count_charge(parts[-1])
        return join_blocks(parts)

    def _use(self, *, sort: bool) -> None:
        places, done = self._places, self._simulation.done
        voltage_v, std_v, trusted = (
            np.where(places[key] < 0, np.nan, self._values[places[key]]) for key in places
        )
        serving = np.isfinite(voltage_v).all(axis=1) & (trusted[:, 0] != 0)
        serving &= (self._values != self._frame.safe)[self._estimate_places].any()
        serving &= abs(done - self._taken) <= self._lifetime
        self.counters["estimate_fallbacks"] += bool((self._serving & ~serving).any())
        self._serving, taken = serving, min(self._taken, done) if serving.any() else 0
        voltage_v[~serving] = std_v[~serving] = self._rated_v
        if feed := self._simulation.estimates:
            feed.give(Estimate(taken, voltage_v, std_v))
        if self._sorter and sort:
            self._sorter.sort(voltage_v, taken, serving)


class _Sorter:
    """Orders the modules by their estimates, plus the charge that each has taken since.

    V_j(now) = V_j(estimate) + Σ S_j·i·Δt / C, from the rig's own gates and current sensor.
    """

    def __init__(self, scenario: Scenario, simulation: Simulation) -> None:
        converter = scenario.converter
        self._simulation, self._rated_v = simulation, converter.rated_module_v
        self._volts_per_amp = 1 / (scenario.sample_hz * converter.capacitance_f)
        self._kept = round(_LONGEST_COUNT_S * scenario.sample_hz)
        self._names = SIGNALS["signed_offset"].columns(converter, simulation.arms)
        self._counted_v = deque([(0, np.zeros((1, len(simulation.arms), converter.modules)))])
        """Runs of the sum after each sample, with the samples taken at each run's first row."""
        simulation.set_inputs({"use_external_order": 1.0})

    def count_charge(self, block: Block) -> None:
        inserted = switching_states(block) if block.duty is None else block.duty
        steps_v = inserted * np.nan_to_num(block.i_arm)[..., None] * self._volts_per_amp
        self._counted_v.append((block.first + 1, self._counted_v[-1][1][-1] + steps_v.cumsum(0)))
        while self._counted_v[1][0] < block.first - self._kept:
            self._counted_v.popleft()

    def sort(self, voltage_v: Table, taken: int, serving: Array) -> None:
        offsets = np.zeros(voltage_v.shape)  # which makes the modules take turns
        if serving.any() and (after := bisect.bisect(self._counted_v, taken, key=lambda r: r[0])):
            first, then_v = self._counted_v[after - 1]
            now_v = voltage_v + self._counted_v[-1][1][-1] - then_v[taken - first]
            offsets[serving] = (now_v.mean(axis=1, keepdims=True) - now_v)[serving] / self._rated_v
        values = offsets.clip(-1, 1).ravel().tolist()
        self._simulation.set_inputs(dict(zip(self._names, values, strict=True)))


def _names(key: str, scenario: Scenario, arms: tuple[str, ...]) -> list[str]:
    return command_kinds(scenario)[key].names(key, scenario, arms)
