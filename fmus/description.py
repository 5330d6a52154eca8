"""The FMU's XML files, generated from the variable table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from fmus.variables import Variable

MODEL_IDENTIFIER = "mmc_hil"


@dataclass(frozen=True)
class Identity:
    """What an FMU is called, and which of its sources are compiled for FMI 2."""

    identifier: str
    name: str
    description: str
    source_files: tuple[str, ...] = ("fmi2.c",)
    variable_step: bool = True


_CONVERTER = Identity(
    MODEL_IDENTIFIER,
    "Diode-clamped MMC",
    "Switched model of a diode-clamped modular multilevel converter",
)
_UNITS = {
    "1": {},
    "s": {"s": "1"},
    "Hz": {"s": "-1"},
    "A": {"A": "1"},
    "V": {"kg": "1", "m": "2", "s": "-3", "A": "-1"},
    "Ohm": {"kg": "1", "m": "2", "s": "-3", "A": "-2"},
    "H": {"kg": "1", "m": "2", "s": "-2", "A": "-2"},
    "F": {"kg": "-1", "m": "-2", "s": "4", "A": "2"},
    "deg": {"rad": "1", "factor": "0.017453292519943295"},
}


def model_description(
    scalars: Sequence[Variable],
    guid: str,
    fmi: int,
    step_s: float,
    stop_s: float,
    identity: Identity = _CONVERTER,
) -> bytes:
    """modelDescription.xml for FMI 2 or 3."""
    root = Element(
        "fmiModelDescription",
        {"guid" if fmi == 2 else "instantiationToken": guid},
        fmiVersion=f"{fmi}.0",
        modelName=identity.name,
        description=identity.description,
        generationTool=f"mmc-hil {version('mmc-hil')}",
        license="MIT",
    )
    state = "FMUstate" if fmi == 2 else "FMUState"
    abilities = ["canHandleVariableCommunicationStepSize"] * identity.variable_step
    abilities += [f"canGetAndSet{state}", f"canSerialize{state}"]
    abilities += ["canNotUseMemoryManagementFunctions"] * (fmi == 2)
    interface = SubElement(
        root, "CoSimulation", dict.fromkeys(abilities, "true"), modelIdentifier=identity.identifier
    )
    if fmi == 2:
        sources = SubElement(interface, "SourceFiles")
        for name in identity.source_files:
            SubElement(sources, "File", name=name)
    units = SubElement(root, "UnitDefinitions")
    for name, exponents in _UNITS.items():
        SubElement(SubElement(units, "Unit", name=name), "BaseUnit", exponents)
    categories = SubElement(root, "LogCategories")
    for category in ("logStatusWarning", "logStatusError"):
        SubElement(categories, "Category", name=category)
    SubElement(
        root, "DefaultExperiment", startTime="0", stopTime=repr(stop_s), stepSize=repr(step_s)
    )
    _add_variables(SubElement(root, "ModelVariables"), scalars, fmi)
    _add_structure(SubElement(root, "ModelStructure"), scalars, fmi)
    return _text(root)


def build_description() -> bytes:
    """FMI 3's sources/buildDescription.xml."""
    root = Element("fmiBuildDescription", fmiVersion="3.0")
    configuration = SubElement(root, "BuildConfiguration", modelIdentifier=MODEL_IDENTIFIER)
    files = SubElement(configuration, "SourceFileSet", language="C99")
    SubElement(files, "SourceFile", name="fmi3.c")
    # FMPy builds a shared library from these definitions alone, and then looks for plain names.
    plain_names = {"name": "FMI3_OVERRIDE_FUNCTION_PREFIX", "value": "1", "optional": "true"}
    SubElement(files, "PreprocessorDefinition", plain_names, description="For a shared library")
    maths = "The C maths library, where it is a separate one"
    SubElement(configuration, "Library", name="m", external="true", description=maths)
    return _text(root)


def _add_variables(parent: Element, scalars: Sequence[Variable], fmi: int) -> None:
    for reference, scalar in enumerate(scalars):
        causality, variability = scalar.role.value
        common = {
            "name": scalar.name,
            "valueReference": str(reference),
            "description": scalar.description,
            "causality": causality,
            "variability": variability,
        }
        typed = {"unit": scalar.unit}
        if not scalar.role.is_output:
            limits = {"min": scalar.least, "max": scalar.most}
            typed |= {key: repr(limit) for key, limit in limits.items() if math.isfinite(limit)}
            typed["start"] = repr(scalar.start)
        if fmi == 2:
            SubElement(SubElement(parent, "ScalarVariable", common), "Real", typed)
        else:
            SubElement(parent, "Float64", common | typed)
    if fmi == 3:
        time = {"name": "time", "causality": "independent", "unit": "s", "description": "Time"}
        SubElement(parent, "Float64", time, valueReference=str(len(scalars)))


def _add_structure(parent: Element, scalars: Sequence[Variable], fmi: int) -> None:
    outputs = [reference for reference, scalar in enumerate(scalars) if scalar.role.is_output]
    # Inputs act from the next sample on, so no output depends on one directly.
    for kind, attributes in (("Output", {"dependencies": ""}), ("InitialUnknown", {})):
        if fmi == 2:
            group = SubElement(parent, f"{kind}s")
            for reference in outputs:
                SubElement(group, "Unknown", attributes, index=str(reference + 1))
        else:
            for reference in outputs:
                SubElement(parent, kind, attributes, valueReference=str(reference))


def _text(root: Element) -> bytes:
    indent(root)
    text: bytes = tostring(root, encoding="UTF-8", xml_declaration=True)
    return text
