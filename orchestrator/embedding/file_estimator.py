"""An FMU or a C file as an estimator. Each arm's copy runs in a process of its own."""

import contextlib
import dataclasses
import io
import threading
import weakref
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from estimator_node.estimators.base import ArmEstimates, ArmSamples, ArmSetup, Floats, Health
from estimator_node.estimators.diagnosis import DiagnosedEstimates
from estimator_node.estimators.outside import OutsideEstimator
from estimator_node.settings import OptionValue
from fmus.loading import open_watched
from fmus.start_values import checked_start_values
from orchestrator.embedding.c_file import fmu_of_c_file
from orchestrator.embedding.members import Member, estimate_members, presence_flag, sample_members
from orchestrator.embedding.wiring import Wire, wire
from orchestrator.scenario.estimator_keys import MAP_OPTION, EstimatorMap
from orchestrator.scenario.fmu_units import FmuUnits
from plant_models.errors import InputError, RunError

PATIENCE_S = 10.0
"""For one sample. Past it, the estimator is taken to hang."""
_ARM = Member("arm", "The arm's index")
_QUANTITIES = {each.name for each in dataclasses.fields(ArmEstimates)}
_DIAGNOSIS = {each.name for each in dataclasses.fields(DiagnosedEstimates)} - _QUANTITIES


class FileEstimator(OutsideEstimator):
    """A subclass names the file, so that nothing in a run's settings can."""

    path: ClassVar[Path]
    label: ClassVar[str]
    bridges = ("half", "full")  # if it takes their levels

    def __init__(self, setup: ArmSetup, /, **options: OptionValue) -> None:
        super().__init__(setup)
        self._done = 0
        self._given: set[str] = set()
        self._ignored: set[str] = set()
        source: Path | io.BytesIO = self.path
        if self.path.suffix.lower() == ".c":
            source = io.BytesIO(fmu_of_c_file(self.path, self.label, setup))
        with contextlib.ExitStack() as stack:
            self._slave = stack.enter_context(open_watched(source, self.label, PATIENCE_S))
            self._start(options)
            self._held = stack.pop_all()
        # Aside, since an FMU may be slow to end, and a node forgets a run on its network thread.
        closing = threading.Thread(target=self._held.close, daemon=True)
        self._when_forgotten = weakref.finalize(self, closing.start)
        self._when_forgotten.atexit = False  # the FMU's process then ends by itself

    def update(self, samples: ArmSamples) -> ArmEstimates:
        names = [name for each in self._inputs for name in each.variables]
        values = np.hstack([each.to_theirs(self._signal(samples, each)) for each in self._inputs])
        table = self._slave.drive(names, values, self._done, self.setup.sample_hz)
        ends = np.cumsum([len(each.variables) for each in self._outputs])
        columns = zip(self._outputs, np.split(table, ends[:-1], axis=1), strict=True)
        arrays = {each.member.name: self._estimate(each, theirs) for each, theirs in columns}
        self._drop_absent(arrays)
        self._done += len(table)
        if arrays.keys() >= _DIAGNOSIS:
            return DiagnosedEstimates(**arrays)
        return ArmEstimates(**{name: arrays[name] for name in arrays.keys() & _QUANTITIES})

    def health(self) -> Health:
        late = [
            f"{self.label} gave {name} only after its first sample, so that was not used"
            for name in sorted(self._ignored)
        ]
        return Health(warnings=[*self._units.warnings, *self._slave.warnings(), *late])

    def close(self) -> None:
        self._when_forgotten.detach()
        self._held.close()

    def _start(self, options: dict[str, OptionValue]) -> None:
        label, description = self.label, self._slave.description
        try:
            entries = EstimatorMap.model_validate_json(str(options.pop(MAP_OPTION, "{}")))
        except ValidationError as error:
            raise InputError(f"{label}: its map cannot be read") from error
        for name in options.keys() & description.texts.keys():  # it might be a file's path
            raise InputError(f"{label}: an estimator's options cannot set a text, such as {name}")
        values = checked_start_values(options, description, label)
        signals = sample_members(self.setup)
        inputs = [_ARM, *signals, *filter(None, map(presence_flag, signals))]
        self._units = FmuUnits(description, label)
        self._inputs = wire("inputs", inputs, entries.inputs, description, label, self._units)
        self._outputs = wire(
            "outputs",
            estimate_members(self.setup),
            entries.outputs,
            description,
            label,
            self._units,
        )
        self._check_wires(values)
        if self._inputs[0].member is _ARM:
            arm = self._inputs.pop(0)
            place = np.array([self.setup.converter.arms.index(self.setup.arm)], float)
            values[arm.variables[0]] = arm.to_theirs(place).item()
        self._slave.start(values, [name for each in self._outputs for name in each.variables])

    def _check_wires(self, values: Mapping[str, object]) -> None:
        label, scalars = self.label, self._slave.description.scalars
        if "voltage_v" not in (each.member.name for each in self._outputs):
            raise InputError(
                f"{label}: it has no output voltage_v[1]; "
                f'map voltage_v in estimator.outputs."{label}"'
            )
        signals = [each for each in self._inputs if each.member is not _ARM]
        for name in (name for each in signals for name in each.variables):
            if scalars[name].causality != "input":
                raise InputError(f"{label}: {name} is a parameter, and cannot take a signal")
        where = {name: (each.type, each.reference, each.element) for name, each in scalars.items()}
        fed = [*(name for each in self._inputs for name in each.variables), *values]
        feeds = Counter(where[name] for name in fed)
        for name, each in scalars.items():
            count = feeds[where[name]]
            if count > 1 or (count == 0 and each.causality == "input"):
                raise InputError(
                    f"{label}: {name} is fed {'twice' if count else 'by nothing'}; give it one "
                    f'signal in estimator.inputs."{label}", or one value in its options'
                )
        if self.setup.converter.has_full_bridges and all(
            e.member.name != "levels" for e in signals
        ):
            raise InputError(f"{label}: it does not take levels, so it knows only half bridges")
        if not signals:
            raise InputError(f"{label}: it takes none of the arm's signals")

    def _signal(self, samples: ArmSamples, wire: Wire) -> Floats:
        """A column for each of the wire's variables."""
        name, shape = wire.member.name, (len(samples.v_arm), len(wire.variables))
        if name.startswith("has_"):
            return np.full(shape, float(getattr(samples, name.removeprefix("has_")) is not None))
        if (values := getattr(samples, name)) is not None:
            return np.asarray(values, float).reshape(shape)
        if any(each.member.name == f"has_{name}" for each in self._inputs):
            return np.zeros(shape)
        if name == "reference" and wire.takes_nan:
            return np.full(shape, np.nan)
        raise InputError(f"{self.label} takes {name}, which this plant does not give")

    def _estimate(self, wire: Wire, theirs: Floats) -> NDArray[Any]:
        ours = wire.to_ours(theirs)
        ours = ours[:, 0] if wire.member.length is None else ours
        if not wire.member.is_whole:
            return np.ascontiguousarray(ours)
        if not ((ours >= 0) & (ours < 128) & (ours == np.round(ours))).all():
            raise RunError(f"{self.label} gave a {wire.member.name} that is not one of its codes")
        return ours.astype(np.int8)

    def _drop_absent(self, arrays: dict[str, NDArray[Any]]) -> None:
        """Zero means absent. The first sample decides, since a run's quantities cannot change."""
        optional = arrays.keys() & _QUANTITIES - {"voltage_v"}
        if not self._done:
            self._given = {name for name in optional if arrays[name][0].any()}
            # A leakage may well start from zero, which its σ then shows to be a value.
            self._given |= {name.replace("_std_", "_") for name in self._given}
        for name in optional - self._given:
            if arrays.pop(name).any():
                self._ignored.add(name)
