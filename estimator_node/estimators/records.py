"""Named numbers that kernels read and write in place, and that a checkpoint copies."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Record = Any
"""One row of `Records`. Kernels reach its fields as attributes."""
Records = NDArray[Any]


def record_type(*fields: str, **arrays: int | tuple[int, ...]) -> np.dtype[np.void]:
    """Every field is a float, so that `.view(float)` gives a plain array of the same memory.

    `arrays` gives the shapes of the fields that hold several.
    """
    nested = [(name, np.float64, shape) for name, shape in arrays.items()]
    return np.dtype([*((name, np.float64) for name in fields), *nested], align=True)


def one_record(**values: float) -> Records:
    """An array of one record with these fields."""
    return np.array([tuple(values.values())], record_type(*values))
