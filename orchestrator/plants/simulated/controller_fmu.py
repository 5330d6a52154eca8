"""An FMU as the user's converter controller: the map of its inputs and outputs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from fmus.slave import Slave
from fmus.start_values import checked_start_values, nearest
from orchestrator.plants.simulated.commands import COMMANDS
from orchestrator.plants.simulated.own_controller import (
    NO_ESTIMATES,
    ControlSetup,
    ConverterController,
    Floats,
    Measurements,
)
from orchestrator.scenario.channel_keys import Channel
from orchestrator.scenario.controller_keys import ControllerSettings
from orchestrator.scenario.fmu_units import FmuUnits
from orchestrator.signals import ESTIMATES
from plant_models.errors import InputError
from plant_models.signals import SIGNALS, Signal

_MEASUREMENTS = {
    "time_s": Signal("time", "converter", "<f8", "s"),
    **{
        name: SIGNALS[name]
        for name in ("v_arm", "i_arm", "gates", "levels", "v_out", "v_grid", "v_dc")
    },
    "v_module": replace(SIGNALS["v_cap"], prefix="v_module"),
    "v_est": ESTIMATES["voltage_v"],
    "v_std": ESTIMATES["std_v"],
    "estimate_time_s": Signal("estimate_time", "converter", "<f8", "s"),
}
"""By the field of `Measurements` that holds each."""


@dataclass(frozen=True)
class _Wires:
    """The columns of one family that are wired. Ours = scale·theirs + offset."""

    places: list[int]
    variables: list[str]
    scale: Floats
    offset: Floats
    thresholds: Floats | None
    """For gates given as levels."""


class FmuController(ConverterController):
    """Each step sets the FMU's inputs, takes it up to the sample's time, and reads its outputs."""

    def __init__(self, setup: ControlSetup, settings: ControllerSettings, slave: Slave) -> None:
        super().__init__(setup)
        self._slave, self._steps, self._units = slave, 0, FmuUnits(slave.description, slave.label)
        self._inputs = self._wire("inputs", settings.inputs, _MEASUREMENTS, ("input",))
        self._outputs = self._wire("outputs", settings.outputs, COMMANDS, ("output", "local"))
        self._shapes = {key: COMMANDS[key].shape(setup.converter, setup.arms) for key in COMMANDS}
        values = checked_start_values(settings.options, slave.description, slave.label)
        self._check_inputs(settings, values)
        for key, wires in self._outputs.items():
            names = COMMANDS[key].columns(setup.converter, setup.arms)
            if missing := [name for place, name in enumerate(names) if place not in wires.places]:
                raise InputError(f"controller.outputs: {slave.label} gives no {missing[0]}")
        slave.start(values, [name for each in self._outputs.values() for name in each.variables])

    @property
    def commands(self) -> list[str]:
        """The keys that `step` returns."""
        return list(self._outputs)

    def step(self, measured: Measurements) -> dict[str, ArrayLike]:
        values: dict[str, float] = {}
        for field, wires in self._inputs.items():
            ours = np.ravel(getattr(measured, field)).take(wires.places)
            theirs = (ours - wires.offset) / wires.scale
            values.update(zip(wires.variables, theirs.tolist(), strict=True))
        row = self._slave.exchange(values, self._steps, 1 / self.setup.period_s)[0]
        self._steps += 1
        commands: dict[str, ArrayLike] = {}
        for key, wires in self._outputs.items():
            theirs, row = row[: len(wires.places)], row[len(wires.places) :]
            ours = wires.scale * theirs + wires.offset
            if wires.thresholds is not None:
                ours = np.where(np.isnan(ours + wires.thresholds), ours, ours > wires.thresholds)
            commands[key] = ours.reshape(self._shapes[key])
        return commands

    def warnings(self) -> list[str]:
        return [*self._units.warnings, *self._slave.warnings()]

    def _wire(
        self,
        table: str,
        entries: Mapping[str, Channel],
        families: Mapping[str, Signal],
        causalities: tuple[str, ...],
    ) -> dict[str, _Wires]:
        """A column is found by its own entry, by its family's, or else under its own name."""
        scalars = self._slave.description.scalars
        offered = [name for name, each in scalars.items() if each.causality in causalities]
        known, wired = set(), {}
        for field, signal in families.items():
            names, found = signal.columns(self.setup.converter, self.setup.arms), {}
            known |= {signal.prefix, *names}
            array = entries.get(signal.prefix)
            elements = self._slave.description.elements(str(array.source)) if array else []
            for place, name in enumerate(names):
                key = name if name in entries else signal.prefix
                if key in entries:
                    entry, variable = entries[key], str(entries[key].source)
                    if key != name:
                        variable = elements[place] if place < len(elements) else f"{variable}[1]"
                        if place >= len(elements) > 0:
                            raise InputError(
                                f"controller.{table}.{key}: {entry.source} has {len(elements)} "
                                f"elements, but {len(names)} are needed"
                            )
                    self._check_entry(f"controller.{table}.{key}", entry, variable, offered)
                elif name in scalars and scalars[name].causality == causalities[0]:
                    key, entry, variable = name, Channel(source=name), name
                else:
                    continue
                if field not in ("gates", "levels"):
                    where = f"controller.{table}.{key}"
                    entry = self._units.converted(entry, variable, signal.unit, where)
                found[place] = (variable, entry)
            if found:
                wired[field] = _wires(found, is_gate=field == "gates")
        for key in entries.keys() - known:
            raise InputError(
                f"controller.{table}.{key}: unknown key; the nearest: {nearest(key, sorted(known))}"
            )
        return wired

    def _check_entry(self, key: str, entry: Channel, variable: str, offered: list[str]) -> None:
        if variable not in offered:
            raise InputError(
                f"{key}: {self._slave.label} has no such {key.split('.')[1][:-1]} as {variable!r}; "
                f"the nearest: {nearest(variable, offered)}"
            )
        if entry.first_bit is not None or entry.bit_step != 1:
            raise InputError(f"{key}: a controller's gates cannot be packed into a word")
        if entry.threshold is not None and not key.startswith("controller.outputs.gate"):
            raise InputError(f"{key}: only a gate among the outputs has a threshold")

    def _check_inputs(self, settings: ControllerSettings, values: Mapping[str, object]) -> None:
        label, scalars = self._slave.label, self._slave.description.scalars
        if not settings.estimates_period_s and self._inputs.keys() & {"v_est", "v_std"}:
            raise InputError(f"{label} takes the node's estimates, but {NO_ESTIMATES}")
        if not settings.module_sensors and "v_module" in self._inputs:
            raise InputError(
                f"{label} takes v_module, which needs controller.module_sensors = true"
            )
        fed = [name for each in self._inputs.values() for name in each.variables]
        fed += [name for name in values if scalars.get(name)]
        wired = [
            (scalars[name].type, scalars[name].reference, scalars[name].element) for name in fed
        ]
        for name, each in scalars.items():
            feeds = wired.count((each.type, each.reference, each.element))
            if each.causality == "input" and feeds != 1:
                raise InputError(
                    f"{label}: its input {name} is fed {'twice' if feeds else 'by nothing'}; give "
                    "it one signal in controller.inputs, or one value in controller.options"
                )


def _wires(found: Mapping[int, tuple[str, Channel]], *, is_gate: bool) -> _Wires:
    entries = [entry for _, entry in found.values()]
    sign = np.array([each.sign for each in entries], float)
    scale = sign * [each.scale for each in entries]
    offset = sign * [each.offset for each in entries]
    thresholds = sign * [np.nan if each.threshold is None else each.threshold for each in entries]
    if is_gate:  # a sign of −1 means active low: 1 − level
        offset, thresholds = offset + (sign < 0), thresholds + (sign < 0)
    variables = [variable for variable, _ in found.values()]
    return _Wires(
        list(found), variables, scale, offset, None if np.isnan(thresholds).all() else thresholds
    )
