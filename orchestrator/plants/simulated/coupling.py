"""Run the scenario's `[[coupled]]` FMUs in step with the plant, and record their outputs."""

import contextlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fmus.loading import open_fmu
from fmus.slave import Slave, Table
from orchestrator.plants.simulated.coupled_fmu import CoupledFmu
from orchestrator.plants.simulated.coupling_energy import MOST_CREATED_SHARE, CouplingEnergy
from orchestrator.plants.simulated.stepped_fmu import SteppedFmu
from orchestrator.plants.simulated.wiring import Family
from orchestrator.scenario.events import GRID_KEYS
from orchestrator.scenario.model import Scenario
from orchestrator.scenario.simulation_limits import input_problem
from orchestrator.signals import ESTIMATES, Block, CoupledOutputs
from plant_models.errors import InputError, RunError
from plant_models.signals import SIGNALS, Per, Signal

_TARGETS: dict[str, tuple[Per, str]] = {
    "v_grid": ("phase", "V"),
    "dc_link_v": ("converter", "V"),
    "dc_fault_ohm": ("converter", "Ohm"),
    "load_resistance_ohm": ("converter", "Ohm"),
    "load_inductance_h": ("converter", "H"),
    "grid_share": ("phase", "1"),
    "grid_hz": ("converter", "Hz"),
    "grid_phase_deg": ("converter", "deg"),
    "index": ("converter", "1"),
    "active_a": ("converter", "A"),
    "reactive_a": ("converter", "A"),
    "blocked": ("converter", "1"),
    "esr_ohm": ("module", "Ohm"),
}
"""What an FMU may set in the plant: what each is repeated for, and its unit."""
_PORT_CURRENTS = {"v_grid": "i_out", "dc_link_v": "i_dc"}
"""For each voltage through which power passes, its current."""
_RUNAWAY_LINKS = 100


class Coupling:
    """After a sample, each FMU whose period has ended steps up to it, in the scenario's order.

    The plant then holds the FMU's outputs through its next period.
    """

    def __init__(self, scenario: Scenario, plant: SteppedFmu, slaves: Sequence[Slave]) -> None:
        self._scenario, self._plant = scenario, plant
        self._fmus = [CoupledFmu(scenario, place, slave) for place, slave in enumerate(slaves)]
        self._columns = tuple(name for fmu in self._fmus for name in fmu.columns)
        self._units = tuple(unit for fmu in self._fmus for unit in fmu.units)
        self._check_columns()
        sources, self._targets = self._sources(), self._target_families()
        self._inputs: dict[tuple[CoupledFmu, str], list[str]] = {}
        self._drivers: dict[str, CoupledFmu] = {}
        for fmu in self._fmus:
            fmu.start(sources, self._targets)
            for key in fmu.outputs:
                self._take_over(fmu, key)
        self._check_grid()
        for number, event in enumerate(scenario.events, 1):
            self.check_not_driven(dict(event.inputs(scenario.converter)), f"events[{number}]")
        self._energies = {
            (fmu, key): CouplingEnergy(scenario, fmu.period_s)
            for fmu, key in self._inputs
            if _PORT_CURRENTS.get(key) in sources
        }
        wanted = {key for fmu in self._fmus for key in fmu.inputs}
        self._signals = (wanted & SIGNALS.keys()) | {_PORT_CURRENTS[k] for _, k in self._energies}
        self._runaway_v = _RUNAWAY_LINKS * scenario.converter.dc_link_v
        self._shared = wanted & set(self._columns)
        self._latest: dict[str, ArrayLike] = {}
        self._held_from, self._held = [0], [self._values()]

    def next_stop(self) -> int:
        """How far the plant may go before `exchange` is due."""
        return min((self._plant.done // fmu.period + 1) * fmu.period for fmu in self._fmus)

    def exchange(self) -> None:
        """Call it after each of the plant's steps."""
        taken, signals = self._plant.done, self._latest
        if not (due := [fmu for fmu in self._fmus if taken % fmu.period == 0]):
            return
        signals.update(
            self._plant.last_sample(self._signals), time=taken / self._scenario.sample_hz
        )
        for fmu in due:
            given = fmu.step(signals)
            if self._shared:
                signals.update(zip(fmu.columns, fmu.values, strict=True))
            self._drive_plant(fmu, given)
        self._held_from.append(taken - 1)
        self._held.append(self._values())

    def added_to(self, block: Block) -> Block:
        """`block` holds the samples since the last call."""
        samples = np.arange(block.first, block.first + len(block))
        values = np.array(self._held)[np.searchsorted(self._held_from, samples, side="right") - 1]
        del self._held_from[:-1], self._held[:-1]
        if not self._columns:
            return block
        return replace(block, coupled=CoupledOutputs(self._columns, self._units, values))

    def check_not_driven(self, inputs: Iterable[str], who: str) -> None:
        """An FMU would overwrite such an input, or leave it with no effect."""
        for name in inputs:
            if fmu := self._drivers.get(name):
                raise InputError(f"{who}: {name} is already decided by {fmu.key}, {fmu.label}")

    def counters(self) -> dict[str, float]:
        shares = [energy.created_share for energy in self._energies.values()]
        return {"coupling_energy_pct": float(f"{100 * max(shares):.3g}")} if shares else {}

    def warnings(self) -> list[str]:
        warnings = [warning for fmu in self._fmus for warning in fmu.warnings()]
        for (fmu, key), energy in self._energies.items():
            if (share := energy.created_share) > MOST_CREATED_SHARE:
                warnings.append(
                    f"the period of {fmu.label}, {fmu.period_s:g} s, is too long: holding {key} "
                    f"through it creates or destroys {100 * share:.3g} % of the energy that "
                    f"passes, so the run is not accurate; {_remedy(fmu, key)}"
                )
        return warnings

    def _drive_plant(self, fmu: CoupledFmu, given: dict[str, Table]) -> None:
        time_s = self._plant.done / self._scenario.sample_hz
        inputs = {"use_external_grid": 1.0} if "v_grid" in given else {}
        for key, values in given.items():
            inputs.update(zip(self._inputs[fmu, key], values.tolist(), strict=True))
            if energy := self._energies.get((fmu, key)):
                if (most_v := max(map(abs, values.tolist()))) > self._runaway_v:
                    raise RunError(
                        f"{fmu.label} at {time_s:g} s gives {key} of {most_v:.3g} V, "
                        f"so its unit is wrong or the coupling is unstable; {_remedy(fmu, key)}"
                    )
                amps = np.ravel(self._latest[_PORT_CURRENTS[key]])
                energy.take(values, amps.take(fmu.outputs[key].places))
        try:
            if inputs:
                self._plant.set_inputs(inputs)
        except InputError as error:
            raise RunError(f"{fmu.label} at {time_s:g} s: {error}") from None

    def _values(self) -> Table:
        return np.concatenate([fmu.values for fmu in self._fmus])

    def _sources(self) -> dict[str, Family]:
        """What an FMU may take: the time, the plant's signals, and any FMU's outputs."""
        scenario, plant = self._scenario, self._plant
        sources = {"time": Family("time", ["time"], "s")}
        for name, signal in SIGNALS.items():
            columns = signal.columns(scenario.converter, plant.arms, scenario.voltage_groups)
            if columns and plant.columns.issuperset(columns):
                sources[name] = Family(signal.prefix, columns, signal.unit or "1")
        outputs = zip(self._columns, self._units, strict=True)
        return sources | {name: Family(name, [name], unit) for name, unit in outputs}

    def _target_families(self) -> dict[str, Family]:
        converter, arms = self._scenario.converter, self._plant.arms
        return {
            key: Family(key, Signal(key, per, "<f8", unit).columns(converter, arms), unit)
            for key, (per, unit) in _TARGETS.items()
        }

    def _take_over(self, fmu: CoupledFmu, key: str) -> None:
        """Note which of the plant's inputs this output of the FMU sets."""
        columns, where = self._targets[key].columns, f"{fmu.key}.outputs.{key}"
        names = [columns[place] for place in fmu.outputs[key].places]
        if self._plant.is_ours and (
            problem := input_problem(self._scenario.described_circuit(), key)
        ):
            raise InputError(f"{where}: {problem}")
        if key == "v_grid":
            names = [f"external_{name}" for name in names]
        self.check_not_driven(names, where)
        self._plant.check_inputs(names)
        self._inputs[fmu, key] = names
        self._drivers |= dict.fromkeys(names, fmu)

    def _check_grid(self) -> None:
        """Once an FMU gives the grid's voltage, the plant's own is out of use in all phases."""
        drivers = {
            name: self._drivers.get(f"external_{name}") for name in self._targets["v_grid"].columns
        }
        if fmu := next(filter(None, drivers.values()), None):
            for name in (name for name, driver in drivers.items() if driver is None):
                raise InputError(f"{fmu.key}.outputs: it gives v_grid, but no FMU gives {name}")
            unused = [name for key in GRID_KEYS for name in self._targets[key].columns]
            self.check_not_driven(unused, f"{fmu.key}.outputs.v_grid")
            self._drivers |= dict.fromkeys(unused, fmu)

    def _check_columns(self) -> None:
        converter, groups = self._scenario.converter, self._scenario.voltage_groups
        signals = (SIGNALS | ESTIMATES).values()
        ours = [
            name for each in signals for name in each.columns(converter, converter.arms, groups)
        ]
        for name, count in Counter([*ours, *self._columns]).items():
            if count > 1:
                raise InputError(
                    f"coupled: two columns would be called {name}; rename the FMU or its output"
                )


def _remedy(fmu: CoupledFmu, key: str) -> str:
    shorter = f"shorten {fmu.key}.period_s" if fmu.period > 1 else "raise sample_hz"
    table = "[load]" if key == "v_grid" else "[dc_link]"
    return f"{shorter}, or move some of the FMU's inductance into {table}"


@contextlib.contextmanager
def open_coupling(
    scenario: Scenario, plant: SteppedFmu, *, isolated: bool
) -> Iterator[Coupling | None]:
    """The scenario's coupled FMUs, if it has any. `isolated` is as for a controller's."""
    with contextlib.ExitStack() as stack:
        slaves = [
            stack.enter_context(
                open_fmu(
                    Path(each.source),
                    each.source,
                    start_values=each.options,
                    isolated=isolated,
                    patience_s=scenario.link.slow_timeout_s,
                )
            )
            for each in scenario.coupled
        ]
        yield Coupling(scenario, plant, slaves) if slaves else None
