"""Named numbers that kernels read and write in place, and that a checkpoint copies."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Record = Any
"""One row of `Records`. Kernels reach its fields as attributes."""
Records = NDArray[Any]


class Count(str):
    """The name of a field that grows without bound, such as a number of samples.

    In an export it stays a double, and its `int` has 64 bits. A float32 stops counting at 2²⁴.
    """


def record_type(*fields: str, **arrays: int | tuple[int, ...]) -> np.dtype[np.void]:
    """Every field is a float, so that `.view(float)` gives a plain array of the same memory.

    `arrays` gives the shapes of the fields that hold several.
    """
    count = np.dtype(np.float64, metadata={"count": True})
    numbers = [(str(name), count if isinstance(name, Count) else np.float64) for name in fields]
    nested = [(name, np.float64, shape) for name, shape in arrays.items()]
    return np.dtype([*numbers, *nested], align=True)


def is_count(record: np.dtype[np.void], field: str) -> bool:
    return bool(record[field].metadata)


def one_record(**values: float) -> Records:
    """An array of one record with these fields."""
    return np.array([tuple(values.values())], record_type(*values))
