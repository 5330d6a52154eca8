"""Spread the arms' work over the cores. Our kernels let go of the interpreter while they run."""

import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

_Result = TypeVar("_Result")


def for_each_arm(
    work: Callable[..., _Result], expected_ms: float, *arguments: Iterable[Any]
) -> list[_Result]:
    """As `map`. Under a millisecond for each arm, waking threads would cost more than it saves."""
    spread = _threads().map if expected_ms >= 1 else map
    return list(spread(work, *arguments))


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "arms")


if hasattr(os, "register_at_fork"):  # a fork inherits the pool, but none of its threads
    os.register_at_fork(after_in_child=_threads.cache_clear)
