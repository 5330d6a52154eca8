"""The modulator's per-module constants. Numbers in brackets are the paper's equations."""

import numpy as np
from numpy.typing import NDArray


def level_shares(modules: int) -> NDArray[np.float64]:
    """δ_j / Δ = 1/2 − (j − 1)/(N − 1), from (11)."""
    return np.linspace(0.5, -0.5, modules)
