"""Compile a numeric kernel once, keep it on disk, and let it run beside the network thread."""

import functools
import inspect
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numba

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def kernel(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`numba.njit`, keeping the function's type for mypy."""
    return _cached(function)


def bare_kernel(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """A kernel that allocates nothing, and so needs no reference counts."""
    return _cached(function, _nrt=False)


def _cached(
    function: Callable[_Arguments, _Result], **options: bool
) -> Callable[_Arguments, _Result]:
    # numba's cache watches only the kernel's own file, though the machine code holds the callees
    # and constants of others. Its files are named after the function, so the name carries them.
    imported = (each for each in function.__globals__.values() if numba.extending.is_jitted(each))
    folders = {
        Path(inspect.getfile(each)).parent for each in (function, *map(inspect.unwrap, imported))
    }
    function.__qualname__ += f"_{sum(map(_checksum, folders)):x}"
    compiled = numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function)
    return cast("Callable[_Arguments, _Result]", compiled)


def for_types_of(
    compiled: Callable[_Arguments, _Result], *values: _Arguments.args, **_: _Arguments.kwargs
) -> Callable[_Arguments, _Result]:
    """A kernel's machine code for arguments like these, which it then takes unchecked.

    Checking the types of many arrays of records takes as long as filtering a dozen samples.
    """
    dispatcher: Any = compiled
    entry = dispatcher.compile(tuple(map(numba.typeof, values)))
    return cast("Callable[_Arguments, _Result]", entry)


def subkernel(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """A part of a kernel that allocates nothing. Python must not call it.

    It needs no wrappers and no reference counts, which makes it faster to compile and to call.
    """
    return _part(function)


def inlined(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """A subkernel that is copied into its caller, so that its many arrays are not passed."""
    return _part(function, inline=True)


def allocating(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """A part of a `kernel` that makes arrays or calls BLAS."""
    return _part(function, allocates=True)


def _part(
    function: Callable[_Arguments, _Result], *, inline: bool = False, allocates: bool = False
) -> Callable[_Arguments, _Result]:
    # Each option is stated, since numba would otherwise hand the caller's down.
    # No fastmath: fused products round differently in fresh and in cached machine code.
    compile_part = numba.njit(
        error_model="numpy",
        forceinline=inline,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        _nrt=allocates,
    )
    return cast("Callable[_Arguments, _Result]", compile_part(function))


@functools.cache
def _checksum(folder: Path) -> int:
    return sum(zlib.crc32(path.read_bytes()) for path in folder.glob("*.py"))
