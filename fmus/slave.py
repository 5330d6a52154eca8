"""One interface to a running co-simulation FMU, whichever importer loaded it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from fmus.archive import Description, Scalar, Value
from fmus.description import MODEL_IDENTIFIER
from fmus.start_values import lost_start_values
from plant_models.errors import RunError

Importer = Literal["fmpy", "pyfmi"]
Table = NDArray[np.float64]


class StepError(RunError):
    """A step failed. `rows` holds the outputs of the samples before it."""

    def __init__(self, message: str, rows: Table) -> None:
        super().__init__(message)
        self.rows = rows

    def __reduce__(self) -> tuple[type, tuple[str, Table]]:
        return StepError, (str(self), self.rows)


class Slave(ABC):
    """Use in this order: `start`, then `set` and `advance` at will, then `close`."""

    def __init__(self, description: Description, label: str) -> None:
        self.description = description
        self.label = label
        self._start_warnings: list[str] = []

    @abstractmethod
    def start(self, values: Mapping[str, Value], outputs: Sequence[str]) -> None:
        """Set start values, initialise, and choose what `advance` returns."""

    @abstractmethod
    def set(self, values: Mapping[str, float]) -> None:
        """Set inputs or tunable parameters."""

    @abstractmethod
    def advance(self, done: int, samples: int, sample_hz: float) -> Table:
        """Step on from sample `done`, and return a row of outputs for each sample."""

    def exchange(self, values: Mapping[str, float], done: int, sample_hz: float) -> Table:
        """Set inputs, and take one sample."""
        self.set(values)
        return self.advance(done, 1, sample_hz)

    def setter(self, inputs: Sequence[str]) -> Callable[[Table], None]:
        """As `set`, for a row of values of the same inputs again and again."""
        return lambda row: self.set(dict(zip(inputs, row.tolist(), strict=True)))

    @abstractmethod
    def warnings(self) -> list[str]:
        """What the FMU has warned of so far. It still answers after `close`."""

    @abstractmethod
    def close(self) -> None:
        """Free the instance and its library."""

    def _read_back(
        self, values: Mapping[str, Value], read: Callable[[Scalar], Value | None]
    ) -> None:
        if self.description.identifier != MODEL_IDENTIFIER:
            lost = lost_start_values(values, read, self.description)
            self._start_warnings = [f"{self.label}: once initialised, {each}" for each in lost[:20]]

    def _having(self, causality: str, values: Mapping[str, Value]) -> dict[str, Value]:
        find = self.description.variable
        return {name: values[name] for name in values if find(name).causality == causality}

    def _by_stage(self, values: Mapping[str, Value]) -> tuple[dict[str, Value], ...]:
        """Structural parameters, other start values and inputs: FMI takes them in that order."""
        structure, inputs = (self._having(c, values) for c in ("structuralParameter", "input"))
        others = {name: values[name] for name in values.keys() - structure.keys() - inputs.keys()}
        return structure, dict(sorted(others.items())), inputs

    def _step_error(self, time_s: float, cause: str, rows: Table) -> StepError:
        return StepError(f"{self.label} failed in its step from {time_s:g} s: {cause}", rows)
