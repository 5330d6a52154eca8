"""How the translator knows a kernel from any other function."""

from collections.abc import Callable
from typing import Any

Function = Callable[..., Any]


def source_of(thing: object) -> Function | None:
    """The Python function behind a kernel, or `None` if `thing` is no kernel."""
    return getattr(thing, "kernel_source", None)
