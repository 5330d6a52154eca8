"""Compile an FMU's sources into a shared library, through a cache."""

import contextlib
import hashlib
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path

from fmus.description import MODEL_IDENTIFIER
from fmus.platforms import Platform, host_platform
from plant_models.toolchain import (
    EXACT_FLAGS,
    cache_folder,
    compile_library,
    host_compilers,
    store,
    zig,
)

CACHED_BINARIES = 200
_LIBRARY_FLAGS = ("-DDISABLE_PREFIX", "-DFMI3_OVERRIDE_FUNCTION_PREFIX")


def fmi_headers() -> Path:
    """The standard's headers, which FMPy ships. An FMU's sources must not include a copy."""
    spec = find_spec("fmpy")
    assert spec is not None
    return Path(str(spec.origin)).parent / "c-code"


def compiled(
    sources: Mapping[str, bytes],
    main: str | Sequence[str],
    target: Platform,
    *,
    portable: bool = False,
    flags: Sequence[str] = EXACT_FLAGS,
) -> bytes:
    """The library built from the file or files `main` for `target`, from the cache if it is there.

    A `portable` one does not depend on the version of this machine's C library.
    """
    commands = _compilers(target, portable)
    arguments = [*([main] if isinstance(main, str) else main), *flags, *_LIBRARY_FLAGS]
    key = hashlib.sha256(repr((sorted(sources.items()), arguments, commands)).encode())
    path = cache_folder() / f"{target.name}-{key.hexdigest()[:32]}.bin"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:  # a damaged one would crash us
            return stored[32:]
    arguments.append(f"-I{fmi_headers()}")
    subject, output = f"the FMU for {target.name}", MODEL_IDENTIFIER + target.suffix
    library = compile_library(subject, commands, sources, arguments, output)
    with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
        entries = f"{target.name}-{'[0-9a-f]' * 32}.bin"
        store(path, hashlib.sha256(library).digest() + library, entries, CACHED_BINARIES)
    return library


def _compilers(target: Platform, portable: bool) -> list[list[str]]:
    options = ("-target", target.zig_target)
    return [zig(*options)] if portable or target != host_platform() else host_compilers(options)
