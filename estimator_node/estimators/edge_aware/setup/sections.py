"""How a long arm is cut up. A section is a run of sensors whose readings are used together."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np


def sections_of(bounds: Sequence[int], most_modules: int) -> list[tuple[int, int]]:
    """Each section's first sensor, and the one past its last."""
    return even_parts(0, len(bounds) - 1, max(most_modules // int(max(np.diff(bounds))), 1))


def even_parts(first: int, end: int, most: int) -> list[tuple[int, int]]:
    """As few as will do, of nearly the same length."""
    parts = math.ceil((end - first) / most)
    return [*pairwise(first + part * (end - first) // parts for part in range(parts + 1))]
