"""Run an FMI 2 or 3 FMU through FMPy."""

import contextlib
import ctypes
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from fmpy import fmi2, fmi3
from fmpy.fmi1 import FMICallException
from numpy.typing import NDArray

from fmus.archive import REAL_TYPES, Description, Scalar, Value
from fmus.messages import FATAL, WARNING, FmuLog, status_cause, wanted_categories
from fmus.slave import Slave, Table
from plant_models.errors import InputError

_POINTER, _SIZE, _REAL = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_double
# FMPy's proxy for printf formats keeps one logger a process, which must outlive its FMU.
_PROXIED_LOGGERS: deque[object] = deque(maxlen=1)


@dataclass(frozen=True)
class _Reader:
    """Reads all the chosen outputs of one FMI type in one call."""

    function: Any
    references: ctypes.Array[ctypes.c_uint32]
    dtype: np.dtype[Any]
    width: int
    columns: NDArray[np.intp]
    places: NDArray[np.intp]
    """Where each of `columns` lies among the `width` values that come back."""
    in_order: bool
    """Whether those values are just the columns, so that a plain copy will do."""


class FmpySlave(Slave):
    """An FMU in this process."""

    def __init__(
        self,
        description: Description,
        label: str,
        folder: Path,
        library: Path,
        log: FmuLog,
        *,
        fills_formats: bool,
    ) -> None:
        super().__init__(description, label)
        self._log = log
        self._readers: list[_Reader] = []
        self._reads: list[tuple[Any, ...]] = []
        self._buffers: list[NDArray[Any]] = []
        self._running = self._corrupt = False
        self._terminate = ctypes.c_bool()
        where = {
            "guid": description.guid,
            "modelIdentifier": description.identifier,
            "unzipDirectory": str(folder),
        }
        try:
            with contextlib.chdir("."):  # FMPy stays in the library's folder if loading fails
                if description.fmi == 2:
                    self._fmu = fmi2.FMU2Slave(libraryPath=str(library), **where)
                    self._fmu.instantiate(
                        callbacks=self._fmi2_callbacks(fills_formats), loggingOn=True
                    )
                else:
                    self._fmu = fmi3.FMU3Slave(**where)
                    self._fmu.instantiate(logMessage=self._note, loggingOn=True)
        except Exception as error:  # FMPy raises plain exceptions
            raise InputError(f"{label}: cannot load it: {self._log.cause(error)}") from error
        if categories := wanted_categories(description):
            with contextlib.suppress(FMICallException):  # it then logs all, which is only slower
                self._fmu.setDebugLogging(True, categories)
        # FMPy's own doStep and getReal cost ten times the plant's work for a sample.
        # So call the functions that it has loaded, straight into the rows of an array.
        # Declared argument types would double a call's cost, so each argument is a ctypes value.
        self._component = _POINTER(self._fmu.component)
        self._step = self._fmu.dll[f"fmi{description.fmi}DoStep"]
        self._step_rest: tuple[object, ...] = (ctypes.c_int(1),)
        if description.fmi == 3:
            flags = map(ctypes.byref, (ctypes.c_bool(), self._terminate, ctypes.c_bool()))
            self._step_rest = (ctypes.c_bool(True), *flags, ctypes.byref(_REAL()))

    def start(self, values: Mapping[str, Value], outputs: Sequence[str]) -> None:
        structure, others, inputs = self._by_stage(values)
        fmu, tolerance = self._fmu, self.description.tolerance
        try:
            if structure:
                fmu.enterConfigurationMode()
                self._set(structure)
                fmu.exitConfigurationMode()
            self._set(others)
            if self.description.fmi == 2:
                fmu.setupExperiment(tolerance=tolerance, startTime=0.0)
                fmu.enterInitializationMode()
            else:
                fmu.enterInitializationMode(tolerance=tolerance, startTime=0.0)
            self._set(inputs)
            fmu.exitInitializationMode()
        except FMICallException as error:
            raise InputError(f"{self.label} refused to start: {self._log.cause(error)}") from error
        if self._log.pending:
            self._log.went_on(0.0)
        self._read_back(values, self._get)
        self._running = True
        scalars = [self.description.scalars[name] for name in outputs]
        kinds = dict.fromkeys(map(self._kind, scalars))
        self._readers = [self._reader(kind, scalars) for kind in kinds]

    def set(self, values: Mapping[str, float]) -> None:
        try:
            self._set(values)
        except FMICallException as error:
            raise InputError(f"{self.label} refused an input: {self._log.cause(error)}") from error

    def setter(self, inputs: Sequence[str]) -> Callable[[Table], None]:
        scalars = [self.description.scalars[name] for name in inputs]
        if self.description.fmi != 2 or any(each.type != "Real" for each in scalars):
            return super().setter(inputs)
        references = (ctypes.c_uint32 * len(scalars))(*(each.reference for each in scalars))
        values, set_reals = np.empty(len(scalars)), self._fmu.dll["fmi2SetReal"]
        arguments = (self._component, references, _SIZE(len(scalars)), _POINTER(values.ctypes.data))

        def set_row(row: Table) -> None:
            values[:] = row
            if (status := set_reals(*arguments)) > WARNING:
                cause = self._log.cause(status_cause(status))
                raise InputError(f"{self.label} refused an input: {cause}")

        return set_row

    def advance(self, done: int, samples: int, sample_hz: float) -> Table:
        if not self._buffers or len(self._buffers[0]) < samples:
            self._make_room(samples)
        self._log.remarks.clear()
        step, reads, terminate, complaints = (
            self._step,
            self._reads,
            self._terminate,
            self._log.pending,
        )
        time_s = _REAL()
        step_arguments = (self._component, time_s, _REAL(1 / sample_hz), *self._step_rest)
        for row in range(samples):
            time_s.value = (done + row) / sample_hz
            status = step(*step_arguments)
            if status or terminate or complaints:
                self._judge(status, time_s.value, row)
            for get, arguments, target, address, stride in reads:
                target.value = address + row * stride
                if status := get(*arguments):
                    self._judge(status, time_s.value, row)
        return self._rows(samples)

    def warnings(self) -> list[str]:
        return [*self._start_warnings, *self._log.warnings()]

    def close(self) -> None:
        if self._running:
            with contextlib.suppress(FMICallException):
                self._fmu.terminate()
        if not self._corrupt:  # FMI allows no call at all after a fatal error
            self._fmu.freeInstance()

    def _make_room(self, samples: int) -> None:
        self._buffers = [np.empty((samples, each.width), each.dtype) for each in self._readers]
        self._reads = []
        for reader, buffer in zip(self._readers, self._buffers, strict=True):
            target, count = _POINTER(), _SIZE(len(reader.references))
            width = [_SIZE(reader.width)] if self.description.fmi == 3 else []
            arguments = (self._component, reader.references, count, target, *width)
            address, stride = buffer.ctypes.data, buffer.strides[0]
            self._reads.append((reader.function, arguments, target, address, stride))

    def _rows(self, count: int) -> Table:
        if len(self._readers) == 1 and self._readers[0].in_order:
            return self._buffers[0][:count].astype(np.float64)
        outputs = np.empty((count, sum(len(reader.columns) for reader in self._readers)))
        for reader, buffer in zip(self._readers, self._buffers, strict=True):
            outputs[:, reader.columns] = buffer[:count, reader.places]
        return outputs

    def _judge(self, status: int, time_s: float, good_rows: int) -> None:
        """After a call that did not simply succeed: note its warning, or raise its error."""
        if status <= WARNING and not self._terminate:
            self._log.went_on(time_s)
            return
        self._running, self._corrupt = False, status == FATAL
        cause = self._log.cause("it asked to stop" if self._terminate else status_cause(status))
        raise self._step_error(time_s, cause, self._rows(good_rows))

    def _kind(self, scalar: Scalar) -> str:
        if scalar.type == "Enumeration":
            return "Integer" if self.description.fmi == 2 else "Int64"
        return scalar.type

    def _reader(self, kind: str, scalars: Sequence[Scalar]) -> _Reader:
        fmi = self.description.fmi
        first_place: dict[int, int] = {}
        columns, places, width = [], [], 0
        for column, scalar in enumerate(scalars):
            if self._kind(scalar) == kind:
                if scalar.reference not in first_place:
                    first_place[scalar.reference] = width
                    width += scalar.size
                columns.append(column)
                places.append(first_place[scalar.reference] + scalar.element)
        return _Reader(
            function=self._fmu.dll[f"fmi{fmi}Get{kind}"],
            references=(ctypes.c_uint32 * len(first_place))(*first_place),
            dtype=np.dtype(getattr(fmi2 if fmi == 2 else fmi3, f"fmi{fmi}{kind}")),
            width=width,
            columns=np.array(columns),
            places=np.array(places),
            in_order=places == list(range(width)),
        )

    def _get(self, scalar: Scalar) -> Value | None:
        size = [scalar.size] if scalar.size > 1 else []
        try:
            values = getattr(self._fmu, f"get{self._kind(scalar)}")([scalar.reference], *size)
        except (FMICallException, AttributeError):  # FMPy fails on a text that is not there
            self._log.pending.clear()
            return None
        value = values[scalar.element]
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    def _set(self, values: Mapping[str, Any]) -> None:
        by_kind: dict[str, dict[int, Value]] = {}
        arrays: dict[tuple[str, int], dict[int, Value]] = {}
        sizes: dict[int, int] = {}
        for name, value in values.items():
            scalar = self.description.variable(name)
            kind = self._kind(scalar)
            value = value if kind in REAL_TYPES or kind == "String" else round(value)
            if scalar.size == 1:
                by_kind.setdefault(kind, {})[scalar.reference] = value
            else:
                arrays.setdefault((kind, scalar.reference), {})[scalar.element] = value
                sizes[scalar.reference] = scalar.size
        for kind, group in by_kind.items():
            getattr(self._fmu, f"set{kind}")(list(group), list(group.values()))
        for (kind, reference), elements in arrays.items():  # FMI 3 sets an array whole
            if len(elements) < sizes[reference]:
                present = getattr(self._fmu, f"get{kind}")([reference], sizes[reference])
                elements = dict(enumerate(present)) | elements
            getattr(self._fmu, f"set{kind}")([reference], [elements[k] for k in sorted(elements)])

    def _fmi2_callbacks(self, fills_formats: bool) -> Any:  # noqa: ANN401
        callbacks = fmi2.fmi2CallbackFunctions()
        callbacks.logger = self._logger = fmi2.fmi2CallbackLoggerTYPE(self._note)
        callbacks.allocateMemory = fmi2.defaultCallbacks.allocateMemory
        callbacks.freeMemory = fmi2.defaultCallbacks.freeMemory
        if fills_formats:
            _PROXIED_LOGGERS.append(self._logger)
            with contextlib.suppress(OSError):  # FMPy has no proxy for Linux on ARM
                from fmpy.logging import addLoggerProxy

                addLoggerProxy(ctypes.byref(callbacks))
        return callbacks

    def _note(self, *arguments: Any) -> None:  # noqa: ANN401
        *_, status, _category, message = arguments
        self._log.add(status, (message or b"").decode(errors="replace"))
