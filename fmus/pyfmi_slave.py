"""Run an FMI 2 FMU through PyFMI."""

import contextlib
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmus.archive import Description, Scalar, Value
from fmus.messages import ERROR, OK, WARNING, FmuLog, status_cause, wanted_categories
from fmus.slave import Slave, Table
from plant_models.errors import InputError, RunError

_LOG_WARNINGS = 3
_KINDS = {
    "Real": "real",
    "Integer": "integer",
    "Enumeration": "integer",
    "Boolean": "boolean",
    "String": "string",
}


class _LogStream(io.StringIO):
    """Takes PyFMI's log, which would otherwise be a file in the working folder."""

    def __init__(self, log: FmuLog) -> None:
        super().__init__()
        self._log = log

    def write(self, line: str) -> int:
        if own := re.search(r"\[FMU status:(\w+)\] ?(.*)", line, re.DOTALL):
            self._log.add(OK if own[1] == "OK" else WARNING, own[2])
        elif importers := re.search(r"log level = [12]: (.*)", line, re.DOTALL):
            self._log.add(ERROR, importers[1])
        return len(line)


class PyfmiSlave(Slave):
    """An FMU in this process."""

    def __init__(self, description: Description, label: str, folder: Path, log: FmuLog) -> None:
        super().__init__(description, label)
        self._log = log
        self._reads: list[tuple[str, NDArray[np.uint32], list[int]]] = []
        with self._refusal("cannot be loaded"):
            from pyfmi import FMUModelCS2

            self._fmu: Any = FMUModelCS2(
                str(folder), _LogStream(self._log), log_level=_LOG_WARNINGS, allow_unzipped_fmu=True
            )
            if categories := wanted_categories(description):
                self._fmu.set_debug_logging(True, categories)
                self._fmu.set_log_level(_LOG_WARNINGS)  # which that call has raised
        self._log.pending.clear()  # PyFMI's remarks on the model description

    def start(self, values: Mapping[str, Value], outputs: Sequence[str]) -> None:
        _, others, inputs = self._by_stage(values)
        tolerance = self.description.tolerance
        with self._refusal("refused to start"):
            self._set(others)
            self._fmu.setup_experiment(
                tolerance_defined=tolerance is not None, tolerance=tolerance or 0.0, start_time=0.0
            )
            self._fmu.enter_initialization_mode()
            self._set(inputs)
            self._fmu.exit_initialization_mode()
        if self._log.pending:
            self._log.went_on(0.0)
        self._read_back(values, self._get)
        scalars = [self.description.scalars[name] for name in outputs]
        groups = [[column for column, each in enumerate(scalars) if each.type == "Real"]]
        # PyFMI hands the FMU an array of 64-bit integers for its 32-bit ones: take one at a time.
        groups += [[column] for column, each in enumerate(scalars) if each.type != "Real"]
        for columns in filter(None, groups):
            references = np.array([scalars[column].reference for column in columns], np.uint32)
            self._reads.append((_KINDS[scalars[columns[0]].type], references, columns))

    def set(self, values: Mapping[str, float]) -> None:
        with self._refusal("refused an input"):
            self._set(values)

    def advance(self, done: int, samples: int, sample_hz: float) -> Table:
        outputs = np.empty((samples, sum(len(columns) for *_, columns in self._reads)))
        self._log.remarks.clear()
        for row in range(samples):
            time_s = (done + row) / sample_hz
            try:
                self._step(time_s, 1 / sample_hz)
                self._read(outputs[row])
            except Exception as error:  # PyFMI's exceptions share no base but this
                raise self._step_error(time_s, self._log.cause(error), outputs[:row]) from error
        return outputs

    def warnings(self) -> list[str]:
        return [*self._start_warnings, *self._log.warnings()]

    def close(self) -> None:
        del self._fmu  # PyFMI terminates and frees an FMU with its last reference

    def _step(self, time_s: float, step_s: float) -> None:
        status = self._fmu.do_step(time_s, step_s, True)
        if status > WARNING:
            raise RunError(status_cause(status))
        if status or self._log.pending:
            self._log.went_on(time_s)

    def _read(self, row: Table) -> None:
        for kind, references, columns in self._reads:
            values = getattr(self._fmu, f"get_{kind}")(references)
            row[columns] = values if kind == "real" else values.astype(np.int32)

    def _get(self, scalar: Scalar) -> Value | None:
        kind = _KINDS[scalar.type]
        if kind == "string":  # PyFMI crashes on a text that is not there
            return None
        try:
            values = getattr(self._fmu, f"get_{kind}")([scalar.reference])
        except Exception:  # PyFMI's exceptions share no base but this
            self._log.pending.clear()
            return None
        return float(values[0]) if kind == "real" else int(values.astype(np.int32)[0])

    def _set(self, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            scalar = self.description.variable(name)
            kind = _KINDS[scalar.type]
            setter = getattr(self._fmu, f"set_{kind}")
            setter([scalar.reference], [value if kind in ("real", "string") else round(value)])

    @contextlib.contextmanager
    def _refusal(self, what: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # PyFMI's exceptions share no base but this
            raise InputError(f"{self.label} {what}: {self._log.cause(error)}") from error
