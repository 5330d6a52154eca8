"""Compile another tool's FMU that has sources, but no binary for this machine."""

from pathlib import Path

from fmus.archive import Description
from fmus.compiler import compiled, fmi_headers
from fmus.platforms import host_platform
from plant_models.errors import InputError, RunError

MAX_SOURCE_BYTES = 2**28


def build_from_sources(folder: Path, description: Description, label: str) -> bytes:
    """The library that the files in `folder` make, built as the FMU describes."""
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    if sum(path.stat().st_size for path in paths) > MAX_SOURCE_BYTES:
        raise InputError(f"{label}: its sources are past the limit of {MAX_SOURCE_BYTES >> 20} MiB")
    files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
    sources = description.sources
    mains = [name.replace("\\", "/").removeprefix("./") for name in sources.files]
    for name in mains:
        if name not in files:
            raise InputError(
                f"{label}: it has no binary for this machine, and lacks sources/{name}"
            )
    mains = [f"./{name}" for name in mains if not name.endswith((".h", ".hpp"))]
    # Sources give their functions a prefix, which a shared library must not have.
    header = f"fmi{description.fmi}Functions.h"
    plain = f"#undef FMI{description.fmi}_FUNCTION_PREFIX\n".encode()
    files.setdefault(header, (fmi_headers() / header).read_bytes())
    files |= {name: plain + text for name, text in files.items() if Path(name).name == header}
    flags = ["-O2", "-w", *(f"-I./{name}" for name in ("", *sources.include_folders))]
    flags += [f"-D{definition}" for definition in sources.definitions]
    if not all(name.endswith(".c") for name in mains):
        flags.append("-lstdc++")
    try:
        return compiled(files, mains, host_platform(), flags=flags)
    except RunError as error:
        raise InputError(f"{label}: it has no binary for this machine, and we {error}") from error
