"""Check and unpack an FMU's archive, and read its model description."""

import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from math import prod
from pathlib import Path
from typing import IO, Any

from fmus.units import Unit, declared_unit
from plant_models.errors import InputError

MAX_UNPACKED_BYTES = 2**31
MAX_MEMBERS = 50_000
MAX_DESCRIPTION_BYTES = 2**27
MAX_SCALARS = 1_000_000
REAL_TYPES = ("Real", "Float64", "Float32")
_UNUSABLE_TYPES = ("Binary", "Clock")
_SETTABLE = ("input", "parameter", "structuralParameter")
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    NotImplementedError,
    OSError,
    ValueError,
)

_NO_UNIT = declared_unit("")

Value = bool | int | float | str


@dataclass(frozen=True)
class Scalar:
    """A variable, or one element of an FMI 3 array."""

    reference: int
    type: str
    causality: str
    element: int = 0
    size: int = 1
    takes_start: bool = True
    """False for a constant, and for what the FMU works out itself."""
    unit: Unit = _NO_UNIT
    start_is_guess: bool = False
    """Whether initialising may move it from its start value."""


@dataclass(frozen=True)
class Sources:
    """How to build an FMU from its folder `sources`."""

    files: list[str]
    definitions: list[str]
    include_folders: list[str]


@dataclass(frozen=True)
class Description:
    """What we use of an FMU's modelDescription.xml."""

    fmi: int
    guid: str
    identifier: str
    scalars: dict[str, Scalar]
    """The numeric variables by name; an array's elements are `name[1]`, `name[2]` and so on."""
    texts: dict[str, Scalar]
    """The string variables."""
    platforms: list[str]
    """The folders of its binaries."""
    sources: Sources
    tolerance: float | None
    internal_step_s: float | None
    """Its solver's fixed step, which only FMI 3 states."""
    log_categories: list[str]

    def variable(self, name: str) -> Scalar:
        return self.scalars.get(name) or self.texts[name]

    def elements(self, array: str) -> list[str]:
        """An array's variables in row-major order, whether they count from 1 or from 0."""
        start, indices = f"{array}[", {}
        for name in (*self.scalars, *self.texts):
            if name.startswith(start) and re.fullmatch(r"(\[[\d, ]+\])+", name[len(array) :]):
                indices[name] = list(map(int, re.findall(r"\d+", name[len(array) :])))
        return sorted(indices, key=indices.__getitem__)


def describe_fmu(path: Path) -> Description:
    """Read what an FMU offers, without running any of its code."""
    with tempfile.TemporaryDirectory(prefix="mmc-hil-") as folder:
        return unpack(path, Path(folder), str(path))


def unpack(
    source: Path | IO[bytes],
    folder: Path,
    label: str,
    start_values: Mapping[str, object] | None = None,
) -> Description:
    """Unpack into `folder`, and nowhere else. Structural `start_values` size the arrays."""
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
    return _describe(folder, label, start_values or {})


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


def _describe(folder: Path, label: str, start_values: Mapping[str, object]) -> Description:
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
    variables = _variables(model, label, start_values)
    return Description(
        fmi=int(model.fmiVersion[0]),
        guid=model.guid,
        identifier=identifier,
        scalars={name: each for name, each in variables.items() if each.type != "String"},
        texts={name: each for name, each in variables.items() if each.type == "String"},
        platforms=sorted(path.name for path in folder.glob("binaries/*")),
        sources=_sources(model.buildConfigurations, identifier),
        tolerance=_positive(getattr(model.defaultExperiment, "tolerance", None)),
        internal_step_s=_positive(model.coSimulation.fixedInternalStepSize),
        log_categories=[each.name for each in model.logCategories if each.name],
    )


def _variables(
    model: Any,  # noqa: ANN401
    label: str,
    start_values: Mapping[str, object],
) -> dict[str, Scalar]:
    declared = model.modelVariables
    units = {each.name: declared_unit(each.name, each.baseUnit) for each in model.unitDefinitions}
    # Of FMI 2's aliases, which share a reference, only one has the start value.
    with_start = {
        (each.type, each.valueReference)
        for each in declared
        if each.causality in _SETTABLE
        or (each.start is not None and each.variability != "constant")
    }
    scalars: dict[str, Scalar] = {}
    for each in declared:
        if each.type in _UNUSABLE_TYPES:
            continue
        size = prod(_extents(each, label, start_values))
        names = [each.name, *(alias.name for alias in each.aliases)]
        if len(scalars) + size * len(names) > MAX_SCALARS:
            raise InputError(f"{label}: it has more than the limit of {MAX_SCALARS} variables")
        takes_start = (each.type, each.valueReference) in with_start
        unit_name = each.unit or getattr(each.declaredType, "unit", None) or ""
        if unit_name not in units:
            units[unit_name] = declared_unit(unit_name)
        rest = (size, takes_start, units[unit_name], each.initial == "approx")
        for stem, element in product(names, range(size)):
            scalars[f"{stem}[{element + 1}]" if each.shape else stem] = Scalar(
                each.valueReference, each.type, each.causality, element, *rest
            )
    return scalars


def _extents(variable: Any, label: str, start_values: Mapping[str, object]) -> list[int]:  # noqa: ANN401
    extents = []
    for dimension, stated in zip(variable.dimensions, variable.shape or (), strict=True):
        name = dimension.variable.name if dimension.variable else ""
        extent = start_values.get(name, stated)
        if not (isinstance(extent, int | float) and extent >= 0 and extent == int(extent)):
            raise InputError(f"{label}: {name} sizes an array, so it cannot be {extent!r}")
        extents.append(int(extent))
    return extents


def _sources(configurations: list[Any], identifier: str) -> Sources:
    fitting = [each for each in configurations if each.modelIdentifier == identifier]
    sets = fitting[0].sourceFileSets if fitting else []
    definitions = [d for each in sets for d in each.preprocessorDefinitions if not d.optional]
    return Sources(
        files=[name for each in sets for name in each.sourceFiles if name],
        definitions=[d.name if d.value is None else f"{d.name}={d.value}" for d in definitions],
        include_folders=[name for each in sets for name in each.includeDirectories],
    )


def _positive(stated: str | float | None) -> float | None:
    try:
        return value if (value := float(stated or 0)) > 0 else None
    except ValueError:
        return None
