"""How the translator knows a kernel from any other function, and what it may take for granted."""

from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

Function = Callable[..., Any]
Unshared = Annotated[NDArray[np.float64], "restrict"]
"""An argument whose elements the kernel reaches through no other, as C's `restrict` promises."""


def source_of(thing: object) -> Function | None:
    """The Python function behind a kernel, or `None` if `thing` is no kernel."""
    return getattr(thing, "kernel_source", None)
