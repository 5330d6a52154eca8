"""Run a C compiler, and keep what it built. The plant's FMU and the node's kernels share this."""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path

import platformdirs

from plant_models.errors import RunError

# Without fused multiply-add, every processor rounds alike.
EXACT_FLAGS = ("-std=c99", "-O3", "-ffp-contract=off", "-fno-math-errno")
_TIMEOUT_S = 900  # Zig's first build for Windows compiles a C library too


def cache_folder() -> Path:
    return Path(os.environ.get("MMC_HIL_CACHE") or platformdirs.user_cache_dir("mmc-hil"))


def host_processor() -> str:
    machine = platform.machine().lower()
    return {"amd64": "x86_64", "arm64": "aarch64"}.get(machine, machine)


def zig(*options: str) -> list[str]:
    return [sys.executable, "-m", "ziglang", "cc", *options]


def host_compilers(zig_options: Sequence[str] = ("-mcpu=baseline",)) -> list[list[str]]:
    """The commands to try in turn: a `cc` may lack headers, or be macOS's placeholder."""
    own = shlex.split(os.environ.get("CC") or "cc")
    usable = sys.platform != "win32" and shutil.which(own[0])
    return [own, zig(*zig_options)] if usable else [zig(*zig_options)]


def compile_library(
    subject: str,
    commands: Sequence[list[str]],
    sources: Mapping[str, bytes],
    arguments: Sequence[str],
    output: str,
) -> bytes:
    """The shared library that the first of `commands` to succeed makes of `sources`."""
    arguments = [*arguments, "-shared", "-fPIC", "-s", "-o", output, "-lm"]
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
                    env=_zig_cache(folder) | os.environ | {"TMPDIR": folder},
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
    raise RunError(f"cannot compile {subject}: " + "\n".join(complaints))


def _zig_cache(last_resort: str) -> dict[str, str]:
    """Zig compiles nothing without a cache, which it keeps in the home folder."""
    if _is_writable(platformdirs.user_cache_path("zig", appauthor=False, opinion=False)):
        return {}
    ours = (cache_folder() / "zig").absolute()
    return {"ZIG_GLOBAL_CACHE_DIR": str(ours) if _is_writable(ours) else last_resort}


def _is_writable(folder: Path) -> bool:
    """Only a trial tells: root passes every check of permissions, and Windows has other ones."""
    trial = folder / f"trial-{uuid.uuid4()}"
    try:
        trial.mkdir(parents=True)
        trial.rmdir()
    except OSError:
        return False
    return True


def store(path: Path, content: bytes, pattern: str, kept: int) -> None:
    """Write a cache's entry, and delete all but the newest `kept` that match `pattern`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        whole = Path(folder, path.name)
        whole.write_bytes(content)
        whole.replace(path)  # atomic, since runs share the cache
    for old in sorted(path.parent.glob(pattern), key=lambda entry: entry.stat().st_mtime)[:-kept]:
        old.unlink()
