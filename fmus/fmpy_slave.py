"""Run an FMI 2 or 3 FMU through FMPy."""

import contextlib
import ctypes
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from fmpy import fmi2, fmi3
from fmpy.fmi1 import FMICallException
from numpy.typing import NDArray

from fmus.archive import Description, Scalar
from fmus.slave import WORST_GOOD_STATUS, Slave, status_cause
from plant_models.errors import InputError, RunError

_POINTER, _SIZE, _REAL = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_double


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


class FmpySlave(Slave):
    def __init__(self, description: Description, label: str, folder: Path, library: Path) -> None:
        super().__init__(description, label)
        self._log: deque[str] = deque(maxlen=3)
        self._readers: list[_Reader] = []
        self._running = False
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
                    self._fmu.instantiate(callbacks=self._fmi2_callbacks())
                else:
                    self._fmu = fmi3.FMU3Slave(**where)
                    self._fmu.instantiate(logMessage=self._note)
        except Exception as error:  # FMPy raises plain exceptions
            raise InputError(f"{label}: cannot load it: {self._cause(error)}") from error
        # FMPy's own doStep and getReal cost ten times the plant's work for a sample.
        # So call the functions that it has loaded, straight into the rows of an array.
        self._step_results: tuple[object, ...] = ()
        if description.fmi == 2:
            self._step = self._bare("fmi2DoStep", _REAL, _REAL, ctypes.c_int)
        else:
            self._step = self._bare("fmi3DoStep", _REAL, _REAL, ctypes.c_bool, *[_POINTER] * 4)
            flags = (ctypes.c_bool(), self._terminate, ctypes.c_bool())
            self._step_results = (*map(ctypes.byref, flags), ctypes.byref(_REAL()))

    def start(self, values: Mapping[str, float], outputs: Sequence[str]) -> None:
        inputs, others = self._split_inputs(values)
        with self._reported(InputError, "refused to start"):
            if self.description.fmi == 2:
                self._fmu.setupExperiment(startTime=0.0)
            self._set(others)
            self._fmu.enterInitializationMode()
            self._set(inputs)
            self._fmu.exitInitializationMode()
        self._running = True
        scalars = [self.description.scalars[name] for name in outputs]
        kinds = dict.fromkeys(map(self._kind, scalars))
        self._readers = [self._reader(kind, scalars) for kind in kinds]

    def set(self, values: Mapping[str, float]) -> None:
        with self._reported(InputError, "refused an input"):
            self._set(values)

    def advance(self, done: int, samples: int, sample_hz: float) -> NDArray[np.float64]:
        buffers = [np.empty((samples, reader.width), reader.dtype) for reader in self._readers]
        component, step_s = self._fmu.component, 1 / sample_hz
        step, results, terminate = self._step, self._step_results, self._terminate
        reads = [
            (
                reader.function,
                reader.references,
                len(reader.references),
                buffer.ctypes.data,
                buffer.strides[0],
                (reader.width,) if self.description.fmi == 3 else (),
            )
            for reader, buffer in zip(self._readers, buffers, strict=True)
        ]
        for row in range(samples):
            time_s = (done + row) / sample_hz
            status = step(component, time_s, step_s, 1, *results)
            if status > WORST_GOOD_STATUS or terminate:
                raise self._failure(time_s, status)
            for get, references, count, address, stride, width in reads:
                status = get(component, references, count, address + row * stride, *width)
                if status > WORST_GOOD_STATUS:
                    raise self._failure(time_s, status)
        if len(buffers) == 1:
            return buffers[0].take(self._readers[0].places, axis=1).astype(np.float64, copy=False)
        outputs = np.empty((samples, sum(len(reader.columns) for reader in self._readers)))
        for reader, buffer in zip(self._readers, buffers, strict=True):
            outputs[:, reader.columns] = buffer[:, reader.places]
        return outputs

    def close(self) -> None:
        if self._running:
            with contextlib.suppress(FMICallException):
                self._fmu.terminate()
        self._fmu.freeInstance()

    def _failure(self, time_s: float, status: int) -> RunError:
        self._running = False
        cause = self._cause("it asked to stop" if self._terminate else status_cause(status))
        return RunError(f"{self.label} failed in its step from {time_s:g} s: {cause}")

    def _kind(self, scalar: Scalar) -> str:
        if scalar.type == "Enumeration":
            return "Integer" if self.description.fmi == 2 else "Int64"
        return scalar.type

    def _bare(self, name: str, *argument_types: Any) -> Any:  # noqa: ANN401
        return ctypes.CFUNCTYPE(ctypes.c_int, _POINTER, *argument_types)((name, self._fmu.dll))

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
        arguments = [_POINTER, _SIZE, _POINTER] + [_SIZE] * (fmi == 3)
        return _Reader(
            function=self._bare(f"fmi{fmi}Get{kind}", *arguments),
            references=(ctypes.c_uint32 * len(first_place))(*first_place),
            dtype=np.dtype(getattr(fmi2 if fmi == 2 else fmi3, f"fmi{fmi}{kind}")),
            width=width,
            columns=np.array(columns),
            places=np.array(places),
        )

    def _set(self, values: Mapping[str, float]) -> None:
        by_kind: dict[str, dict[int, float]] = {}
        for name, value in values.items():
            scalar = self.description.scalars[name]
            kind = self._kind(scalar)
            value = value if kind in ("Real", "Float64", "Float32") else round(value)
            if scalar.size == 1:
                by_kind.setdefault(kind, {})[scalar.reference] = value
            else:  # FMI 3 sets an array whole
                whole = getattr(self._fmu, f"get{kind}")([scalar.reference], scalar.size)
                whole[scalar.element] = value
                getattr(self._fmu, f"set{kind}")([scalar.reference], whole)
        for kind, group in by_kind.items():
            getattr(self._fmu, f"set{kind}")(list(group), list(group.values()))

    def _fmi2_callbacks(self) -> Any:  # noqa: ANN401
        callbacks = fmi2.fmi2CallbackFunctions()
        # FMPy's proxy for printf formats keeps one logger a process, so it is not used.
        callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(self._note)
        callbacks.allocateMemory = fmi2.defaultCallbacks.allocateMemory
        callbacks.freeMemory = fmi2.defaultCallbacks.freeMemory
        return callbacks

    def _note(self, *arguments: Any) -> None:  # noqa: ANN401
        *_, status, _category, message = arguments
        if status > WORST_GOOD_STATUS and message:
            self._log.append(message.decode(errors="replace"))

    def _cause(self, otherwise: object) -> str:
        cause = "; ".join(self._log) or str(otherwise)
        self._log.clear()
        return cause

    @contextlib.contextmanager
    def _reported(self, kind: type[Exception], what: str) -> Iterator[None]:
        try:
            yield
        except FMICallException as error:
            raise kind(f"{self.label} {what}: {self._cause(error)}") from error
