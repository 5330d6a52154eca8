"""Compile a numeric kernel once, keep it on disk, and let it run beside the network thread."""

import functools
import inspect
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import ParamSpec, TypeVar, cast

import numba

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def kernel(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`numba.njit`, keeping the function's type for mypy."""
    # numba's cache watches only the kernel's own file, though the machine code holds the callees
    # and constants of others. Its files are named after the function, so the name carries them.
    imported = (each for each in function.__globals__.values() if numba.extending.is_jitted(each))
    folders = {
        Path(inspect.getfile(each)).parent for each in (function, *map(inspect.unwrap, imported))
    }
    function.__qualname__ += f"_{sum(map(_checksum, folders)):x}"
    compiled = numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    return cast("Callable[_Arguments, _Result]", compiled)


def subkernel(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """A part of a kernel that allocates nothing. Python must not call it.

    It needs no wrappers and no reference counts, which makes it faster to compile and to call.
    """
    bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    compiled = numba.njit(error_model="numpy", **bare)(function)
    return cast("Callable[_Arguments, _Result]", compiled)


@functools.cache
def _checksum(folder: Path) -> int:
    return sum(zlib.crc32(path.read_bytes()) for path in folder.glob("*.py"))
