"""Run an FMI 2 FMU through PyFMI."""

import contextlib
import io
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmus.archive import Description
from fmus.slave import WORST_GOOD_STATUS, Slave, status_cause
from plant_models.errors import InputError, RunError

_LOG_ERRORS = 2
_KINDS = {"Real": "real", "Integer": "integer", "Enumeration": "integer", "Boolean": "boolean"}


class PyfmiSlave(Slave):
    def __init__(self, description: Description, label: str, folder: Path) -> None:
        super().__init__(description, label)
        if description.fmi != 2:
            raise InputError(
                f"{label}: PyFMI cannot run FMI {description.fmi} co-simulation; "
                'set fmu.importer to "fmpy"'
            )
        try:
            from pyfmi import FMUModelCS2
        except ImportError as error:
            raise InputError(
                f"fmu.importer: cannot import PyFMI ({error}); install it with "
                '`conda install -c conda-forge pyfmi`, or set fmu.importer to "fmpy"'
            ) from error
        self._log = io.StringIO()  # or it leaves a log file in the working folder
        self._reads: list[tuple[str, NDArray[np.uint32], list[int]]] = []
        with self._reported(InputError, "cannot be loaded"):
            self._fmu: Any = FMUModelCS2(
                str(folder), self._log, log_level=_LOG_ERRORS, allow_unzipped_fmu=True
            )

    def start(self, values: Mapping[str, float], outputs: Sequence[str]) -> None:
        inputs, others = self._split_inputs(values)
        with self._reported(InputError, "refused to start"):
            self._fmu.setup_experiment(start_time=0.0)
            self._set(others)
            self._fmu.enter_initialization_mode()
            self._set(inputs)
            self._fmu.exit_initialization_mode()
        scalars = [self.description.scalars[name] for name in outputs]
        groups = [[column for column, each in enumerate(scalars) if each.type == "Real"]]
        # PyFMI hands the FMU an array of 64-bit integers for its 32-bit ones: take one at a time.
        groups += [[column] for column, each in enumerate(scalars) if each.type != "Real"]
        for columns in filter(None, groups):
            references = np.array([scalars[column].reference for column in columns], np.uint32)
            self._reads.append((_KINDS[scalars[columns[0]].type], references, columns))

    def set(self, values: Mapping[str, float]) -> None:
        with self._reported(InputError, "refused an input"):
            self._set(values)

    def advance(self, done: int, samples: int, sample_hz: float) -> NDArray[np.float64]:
        outputs = np.empty((samples, sum(len(columns) for *_, columns in self._reads)))
        for row in range(samples):
            time_s = (done + row) / sample_hz
            with self._reported(RunError, f"failed in its step from {time_s:g} s"):
                status = self._fmu.do_step(time_s, 1 / sample_hz, True)
                if status > WORST_GOOD_STATUS:
                    raise RunError(status_cause(status))
                for kind, references, columns in self._reads:
                    values = getattr(self._fmu, f"get_{kind}")(references)
                    outputs[row, columns] = values if kind == "real" else values.astype(np.int32)
        return outputs

    def close(self) -> None:
        del self._fmu  # PyFMI terminates and frees an FMU with its last reference

    def _set(self, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            scalar = self.description.scalars[name]
            kind = _KINDS[scalar.type]
            setter = getattr(self._fmu, f"set_{kind}")
            setter([scalar.reference], [value if kind == "real" else round(value)])

    @contextlib.contextmanager
    def _reported(self, kind: type[Exception], what: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # PyFMI's exceptions share no base but this
            lines = self._log.getvalue().splitlines()[-3:]
            self._log.seek(0)
            self._log.truncate()
            cause = "; ".join(line.rpartition("] ")[2] for line in lines) or error
            raise kind(f"{self.label} {what}: {cause}") from error
