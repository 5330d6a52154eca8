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
from fmus.slave import Slave
from plant_models.errors import InputError, RunError

_WARNING = 1  # the worst FMI status that still gives a result


@dataclass(frozen=True)
class _Reader:
    """Reads all the chosen outputs of one FMI type in one call."""

    function: Any
    references: NDArray[np.uint32]
    dtype: np.dtype[Any]
    width: int
    columns: list[int]
    places: list[int]
    """Where each of `columns` lies among the `width` values that come back."""


class FmpySlave(Slave):
    def __init__(self, description: Description, label: str, folder: Path, library: Path) -> None:
        super().__init__(description, label)
        self._log: deque[str] = deque(maxlen=3)
        self._readers: list[_Reader] = []
        self._running = False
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

    def start(self, values: Mapping[str, float], outputs: Sequence[str]) -> None:
        with self._reported(InputError, "refused to start"):
            if self.description.fmi == 2:
                self._fmu.setupExperiment(startTime=0.0)
            self._set(values)
            self._fmu.enterInitializationMode()
            self._fmu.exitInitializationMode()
        self._running = True
        scalars = [self.description.scalars[name] for name in outputs]
        kinds = dict.fromkeys(map(self._kind, scalars))
        self._readers = [self._reader(kind, scalars) for kind in kinds]

    def set(self, values: Mapping[str, float]) -> None:
        with self._reported(InputError, "refused an input"):
            self._set(values)

    def advance(self, done: int, samples: int, sample_hz: float) -> NDArray[np.float64]:
        # FMPy's own setReal, doStep and getReal cost ten times the plant's work for a sample.
        # So call the functions that it has loaded, straight into the rows of an array.
        buffers = [np.empty((samples, reader.width), reader.dtype) for reader in self._readers]
        terminate = ctypes.c_bool()
        component, step_s = self._fmu.component, 1 / sample_hz
        pointer, size, real = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_double
        if self.description.fmi == 2:
            step = self._bare("fmi2DoStep", pointer, real, real, ctypes.c_int)
            results: tuple[object, ...] = ()
        else:
            step = self._bare("fmi3DoStep", pointer, real, real, ctypes.c_bool, *[pointer] * 4)
            flags = (ctypes.c_bool(), terminate, ctypes.c_bool(), real())
            results = tuple(map(ctypes.byref, flags))
        reads = [
            (
                reader.function,
                pointer(reader.references.ctypes.data),
                size(len(reader.references)),
                buffer.ctypes.data,
                buffer.strides[0],
                (size(reader.width),) if self.description.fmi == 3 else (),
            )
            for reader, buffer in zip(self._readers, buffers, strict=True)
        ]
        for row in range(samples):
            time_s = (done + row) / sample_hz
            failed = step(component, time_s, step_s, 1, *results) > _WARNING or terminate.value
            for get, references, count, address, stride, width in reads:
                failed = (
                    failed
                    or get(component, references, count, address + row * stride, *width) > _WARNING
                )
            if failed:
                self._running = False
                cause = self._cause("it asked to stop" if terminate.value else "it gave no reason")
                raise RunError(f"{self.label} failed in its step from {time_s:g} s: {cause}")
        outputs = np.empty((samples, sum(len(reader.columns) for reader in self._readers)))
        for reader, buffer in zip(self._readers, buffers, strict=True):
            if len(reader.columns) == outputs.shape[1]:
                return buffer.take(reader.places, axis=1).astype(np.float64, copy=False)
            outputs[:, reader.columns] = buffer[:, reader.places]
        return outputs

    def close(self) -> None:
        if self._running:
            with contextlib.suppress(FMICallException):
                self._fmu.terminate()
        self._fmu.freeInstance()

    def _kind(self, scalar: Scalar) -> str:
        if scalar.type == "Enumeration":
            return "Integer" if self.description.fmi == 2 else "Int64"
        return scalar.type

    def _bare(self, name: str, *argument_types: Any) -> Any:  # noqa: ANN401
        return ctypes.CFUNCTYPE(ctypes.c_int, *argument_types)((name, self._fmu.dll))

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
        pointer, size = ctypes.c_void_p, ctypes.c_size_t
        arguments = [pointer, pointer, size, pointer] + [size] * (fmi == 3)
        return _Reader(
            function=self._bare(f"fmi{fmi}Get{kind}", *arguments),
            references=np.array(list(first_place), np.uint32),
            dtype=np.dtype(getattr(fmi2 if fmi == 2 else fmi3, f"fmi{fmi}{kind}")),
            width=width,
            columns=columns,
            places=places,
        )

    def _set(self, values: Mapping[str, float]) -> None:
        by_kind: dict[str, dict[int, float]] = {}
        for name, value in values.items():
            scalar = self.description.scalars[name]
            kind = self._kind(scalar)
            value = value if kind.startswith(("Real", "Float")) else round(value)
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
        if status > _WARNING and message:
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
