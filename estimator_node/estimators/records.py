"""Named numbers that kernels read and write in place, and that a checkpoint copies."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Record = Any
"""One row of `Records`. Kernels reach its fields as attributes."""
Records = NDArray[Any]


def record_type(*fields: str) -> np.dtype[np.void]:
    """Every field is a float, so that `.view(float)` gives a plain array of the same memory."""
    return np.dtype([(name, np.float64) for name in fields], align=True)


def one_record(**values: float) -> Records:
    """An array of one record with these fields."""
    return np.array([tuple(values.values())], record_type(*values))
