"""Check and unpack an FMU's archive, and read its model description."""

import lzma
import tempfile
import zipfile
import zlib
from dataclasses import dataclass
from itertools import product
from math import prod
from pathlib import Path
from typing import IO, Any

from plant_models.errors import InputError

MAX_UNPACKED_BYTES = 2**31
MAX_MEMBERS = 50_000
MAX_DESCRIPTION_BYTES = 2**27
MAX_SCALARS = 1_000_000
_NOT_NUMBERS = ("String", "Binary", "Clock")
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    NotImplementedError,
    OSError,
    ValueError,
)


@dataclass(frozen=True)
class Scalar:
    """A numeric variable, or one element of an FMI 3 array."""

    reference: int
    type: str
    causality: str
    element: int = 0
    size: int = 1


@dataclass(frozen=True)
class Description:
    fmi: int
    guid: str
    identifier: str
    scalars: dict[str, Scalar]
    """By name; an array's elements are `name[1]`, `name[2]` and so on."""
    platforms: list[str]
    """The folders of its binaries."""


def describe_fmu(path: Path) -> Description:
    """Read what an FMU offers, without running any of its code."""
    with tempfile.TemporaryDirectory(prefix="mmc-hil-") as folder:
        return unpack(path, Path(folder), str(path))


def unpack(source: Path | IO[bytes], folder: Path, label: str) -> Description:
    """Unpack into `folder`, and nowhere else."""
    try:
        with zipfile.ZipFile(source) as archive:
            members = archive.infolist()
            _check_members(members, label)
            archive.extractall(folder, members)  # it never reads past a member's stated size
    except FileNotFoundError as error:
        raise InputError(f"{label}: no such file") from error
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{label}: cannot unpack it as an FMU: {error}") from error
    return _describe(folder, label)


def _check_members(members: list[zipfile.ZipInfo], label: str) -> None:
    if len(members) > MAX_MEMBERS:
        raise InputError(f"{label}: it holds more than the limit of {MAX_MEMBERS} files")
    if sum(member.file_size for member in members) > MAX_UNPACKED_BYTES:
        raise InputError(f"{label}: it unpacks past the limit of {MAX_UNPACKED_BYTES >> 30} GiB")
    for member in members:
        name = member.filename = member.filename.replace("\\", "/")  # some Windows tools' way
        if name.startswith("/") or ":" in name or ".." in name.split("/"):
            raise InputError(f"{label}: its member {name!r} would land outside the FMU's folder")
        if member.flag_bits & 1:
            raise InputError(f"{label}: its member {name!r} is encrypted")
    sizes = {member.filename: member.file_size for member in members}
    if "modelDescription.xml" not in sizes:
        raise InputError(f"{label}: it has no modelDescription.xml, so it is not an FMU")
    if sizes["modelDescription.xml"] > MAX_DESCRIPTION_BYTES:
        limit = MAX_DESCRIPTION_BYTES >> 20
        raise InputError(f"{label}: its modelDescription.xml is past the limit of {limit} MiB")


def _describe(folder: Path, label: str) -> Description:
    from fmpy import read_model_description

    try:
        model: Any = read_model_description(str(folder), validate=False)
    except Exception as error:  # FMPy raises plain exceptions
        raise InputError(f"{label}: cannot read its modelDescription.xml: {error}") from error
    if not model.fmiVersion.startswith(("2.", "3.")) or model.coSimulation is None:
        kind = "model exchange" if model.coSimulation is None else "co-simulation"
        raise InputError(
            f"{label}: it is FMI {model.fmiVersion} {kind}; export it as FMI 2 or 3 co-simulation"
        )
    identifier = model.coSimulation.modelIdentifier
    if not str(identifier or "").isidentifier():  # it becomes part of a path
        raise InputError(f"{label}: its model identifier {identifier!r} is not a C name")
    scalars: dict[str, Scalar] = {}
    for each in model.modelVariables:
        if each.type in _NOT_NUMBERS:
            continue
        size = prod(each.shape or ())
        names = [each.name, *(alias.name for alias in each.aliases)]
        if len(scalars) + size * len(names) > MAX_SCALARS:
            raise InputError(f"{label}: it has more than the limit of {MAX_SCALARS} variables")
        for stem, element in product(names, range(size)):
            name = f"{stem}[{element + 1}]" if each.shape else stem
            scalars[name] = Scalar(each.valueReference, each.type, each.causality, element, size)
    platforms = sorted(path.name for path in folder.glob("binaries/*"))
    return Description(int(model.fmiVersion[0]), model.guid, identifier, scalars, platforms)
