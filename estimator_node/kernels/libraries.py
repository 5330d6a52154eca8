"""Find a kernel's library in the package or in the cache, or else build it, and load it.

A library's name holds the fingerprint of its source, so a stale one is never found. It also holds
the digest of its own bytes, so a damaged one is never loaded.
"""

import contextlib
import ctypes
import functools
import hashlib
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from estimator_node.kernels.fingerprint import fingerprint
from estimator_node.kernels.marking import Function
from estimator_node.kernels.translation.types import Kind, describe
from plant_models import toolchain
from plant_models.errors import RunError

Entry = Callable[[tuple[Any, ...]], Any]

PREBUILT = Path(__file__).with_name("prebuilt")
"""A wheel brings its libraries here."""
VECTOR_FLAGS = {"baseline": (), "avx2": ("-mavx2",), "avx512": ("-mavx2", "-DPRODUCTS_IN_AVX512")}
"""Each gives the same results, bit for bit. The last two differ only in `multiply_add`."""
CACHED_LIBRARIES = 400
_SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")
_PYTHON_API = (
    "PyTuple_Size",
    "PyTuple_GetItem",
    "PyObject_GetBuffer",
    "PyBuffer_Release",
    "PyFloat_AsDouble",
    "PyLong_AsLongLong",
    "PyObject_IsTrue",
    "PyBool_FromLong",
    "Py_BuildValue",
    "PyErr_Occurred",
    "PyErr_Clear",
    "PyEval_SaveThread",
    "PyEval_RestoreThread",
)
"""In the order of `PythonApi` in python_entry.h."""


@functools.cache
def best_vectors() -> str:
    """The widest instructions that this processor has, and that a library can be built for."""
    extensions = np.show_config("dicts").get("SIMD Extensions", {})
    present = {*extensions.get("baseline", ()), *extensions.get("found", ())}
    if present & {"AVX512_SKX", "X86_V4"}:
        return "avx512"
    return "avx2" if present & {"AVX2", "X86_V3"} else "baseline"


def load_entry(function: Function, kinds: tuple[Kind, ...], checked: bool) -> Entry:
    vectors = best_vectors()
    if vectors == "avx512":  # a wheel has such a library only where it differs
        for each in (vectors, "avx2"):
            if path := _find(PREBUILT, _stem(function, kinds, checked, each)):
                return load(path)
    with library(function, kinds, checked, vectors) as path:
        return load(path)


@contextlib.contextmanager
def library(
    function: Function, kinds: tuple[Kind, ...], checked: bool, vectors: str
) -> Iterator[Path]:
    """The library's file, which may be gone afterwards."""
    stem, cache = _stem(function, kinds, checked, vectors), toolchain.cache_folder() / "kernels"
    if path := _find(PREBUILT, stem) or _find(cache, stem):
        yield path
        return
    content = _build(function, kinds, checked, vectors)
    name = _file_name(stem, content)
    with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
        toolchain.store(cache / name, content, f"*{_SUFFIX}", CACHED_LIBRARIES)
    if path := _find(cache, stem):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="mmc-hil-", ignore_cleanup_errors=True) as own:
        Path(own, name).write_bytes(content)
        yield Path(own, name)


def _find(folder: Path, stem: str) -> Path | None:
    with contextlib.suppress(OSError):
        for path in folder.glob(f"{stem}-*{_SUFFIX}"):
            if path.name == _file_name(stem, path.read_bytes()):
                return path
    return None


def _build(function: Function, kinds: tuple[Kind, ...], checked: bool, vectors: str) -> bytes:
    # A process that finds its libraries built need not import the translator.
    from estimator_node.kernels.translation.python_entry import entry_source

    return toolchain.compile_library(
        f"the kernel {function.__name__}",
        toolchain.host_compilers(),
        {"kernel.c": entry_source(function, kinds, checked).encode()},
        ["kernel.c", *_flags(vectors)],
        "kernel" + _SUFFIX,
    )


def _flags(vectors: str) -> tuple[str, ...]:
    # Nothing reads the flags of floating-point exceptions, so selections may be vectorised.
    return (*toolchain.EXACT_FLAGS, "-fno-trapping-math", *VECTOR_FLAGS[vectors])


def _stem(function: Function, kinds: tuple[Kind, ...], checked: bool, vectors: str) -> str:
    machine = sys.platform, toolchain.host_processor()
    digest = fingerprint(function, [*map(describe, kinds)], checked, _flags(vectors), machine)
    return f"{function.__name__.strip('_')}-{vectors}-{digest}"


def _file_name(stem: str, content: bytes) -> str:
    return f"{stem}-{hashlib.sha256(content).hexdigest()[:16]}{_SUFFIX}"


def load(path: Path) -> Entry:
    try:
        library = ctypes.PyDLL(str(path.absolute()))
    except OSError as error:
        advice = "set MMC_HIL_CACHE to a folder whose programs may run"
        raise RunError(f"cannot load a kernel: {error}; {advice}") from None
    addresses = [ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p) for name in _PYTHON_API]
    library.hand_over((ctypes.c_void_p * len(addresses))(*addresses))
    return ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)(("entry", library))
