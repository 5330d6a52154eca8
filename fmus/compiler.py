"""Compile an FMU's sources into a shared library, through a cache."""

import contextlib
import hashlib
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path

import platformdirs

from fmus.description import MODEL_IDENTIFIER
from fmus.platforms import Platform, host_platform
from plant_models.errors import RunError

CACHED_BINARIES = 200
_TIMEOUT_S = 900  # Zig's first build for Windows compiles a C library too
# Without fused multiply-add, every processor rounds alike.
_OUR_FLAGS = ("-std=c99", "-O3", "-ffp-contract=off", "-fno-math-errno")
_LIBRARY_FLAGS = ("-shared", "-fPIC", "-s", "-DDISABLE_PREFIX", "-DFMI3_OVERRIDE_FUNCTION_PREFIX")


def fmi_headers() -> Path:
    """The standard's headers, which FMPy ships. An FMU's sources must not include a copy."""
    spec = find_spec("fmpy")
    assert spec is not None
    return Path(str(spec.origin)).parent / "c-code"


def cache_folder() -> Path:
    return Path(os.environ.get("MMC_HIL_CACHE") or platformdirs.user_cache_dir("mmc-hil"))


def compiled(
    sources: Mapping[str, bytes],
    main: str | Sequence[str],
    target: Platform,
    *,
    portable: bool = False,
    flags: Sequence[str] = _OUR_FLAGS,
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
    library = _compile(commands, sources, arguments, target)
    with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
        _store(path, hashlib.sha256(library).digest() + library)
    return library


def _compilers(target: Platform, portable: bool) -> list[list[str]]:
    """The commands to try in turn: a `cc` may lack headers, or be macOS's placeholder."""
    zig = [sys.executable, "-m", "ziglang", "cc", "-target", target.zig_target]
    if portable or target != host_platform() or sys.platform == "win32":
        return [zig]
    own = shlex.split(os.environ.get("CC") or "cc")
    return [own, zig] if shutil.which(own[0]) else [zig]


def _compile(
    commands: Sequence[list[str]],
    sources: Mapping[str, bytes],
    arguments: list[str],
    target: Platform,
) -> bytes:
    output = MODEL_IDENTIFIER + target.suffix
    arguments = [*arguments, f"-I{fmi_headers()}", "-o", output, "-lm"]
    complaints = []
    with tempfile.TemporaryDirectory(prefix="mmc-hil-") as folder:
        for name, text in sources.items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_bytes(text)
        for command in commands:
            try:
                done = subprocess.run(
                    command + arguments,
                    cwd=folder,
                    env=os.environ | {"TMPDIR": folder},
                    stdin=subprocess.DEVNULL,
                    capture_output=True,
                    timeout=_TIMEOUT_S,
                )
            except (OSError, subprocess.TimeoutExpired) as error:
                complaints.append(str(error))
                continue
            if done.returncode == 0:
                return Path(folder, output).read_bytes()
            complaints.append(done.stderr.decode(errors="replace").strip()[-1000:])
    raise RunError(f"cannot compile the FMU for {target.name}: " + "\n".join(complaints))


def _store(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        whole = Path(folder, path.name)
        whole.write_bytes(content)
        whole.replace(path)  # atomic, since runs share the cache
    entries = path.parent.glob(f"{path.name.rsplit('-', 1)[0]}-{'[0-9a-f]' * 32}.bin")
    for old in sorted(entries, key=lambda entry: entry.stat().st_mtime)[:-CACHED_BINARIES]:
        old.unlink()
