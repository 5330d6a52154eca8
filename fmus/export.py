"""Write the switched model as an FMU."""

import functools
import hashlib
import io
import uuid
import zipfile
from collections.abc import Iterable, Mapping
from importlib.resources import files

from fmus.compiler import compiled
from fmus.description import MODEL_IDENTIFIER, build_description, model_description
from fmus.platforms import PLATFORMS, Platform, binary_members, find_platform, host_platform
from fmus.variables import variables
from plant_models.errors import InputError
from plant_models.parameters import Bridge, Converter, Modulation, Sensors
from plant_models.truth import Circuit, Load, Truth


def build_fmu(
    circuit: Circuit, *, stop_s: float = 1.0, fmi: int = 2, platforms: Iterable[str] = ()
) -> bytes:
    """An FMU that starts as `circuit`, with binaries for this machine and for `platforms`."""
    if fmi not in (2, 3):
        raise InputError(f"the FMI version must be 2 or 3, not {fmi}")
    scalars = variables(circuit)
    for each in scalars:
        if not each.least <= each.start <= each.most:
            limits = f"{each.least:g} to {each.most:g}"
            raise InputError(f"{each.name} must be from {limits}, not {each.start:g}")
    targets = binary_targets(platforms)
    sources, guid = c_sources(circuit, fmi)
    description = model_description(scalars, guid, fmi, 1 / circuit.sample_hz, stop_s)
    members = {"modelDescription.xml": description}
    members |= {f"sources/{name}": text for name, text in sources.items()}
    if fmi == 3:
        members["sources/buildDescription.xml"] = build_description()
    libraries = {
        target: compiled(sources, f"fmi{fmi}.c", target, portable=portable)
        for target, portable in targets.items()
    }
    members |= binary_members(libraries, fmi, MODEL_IDENTIFIER)
    return zipped(members)


def binary_targets(platforms: Iterable[str]) -> dict[Platform, bool]:
    """This machine and those named, each with whether its binary must run on other machines."""
    names = (each for name in platforms for each in (PLATFORMS if name == "all" else [name]))
    return {host_platform(): False} | dict.fromkeys(map(find_platform, names), True)


def content_guid(sources: Iterable[bytes]) -> str:
    return f"{{{uuid.UUID(bytes=hashlib.sha256(b''.join(sources)).digest()[:16])}}}"


def zipped(members: Mapping[str, bytes]) -> bytes:
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as packed:
        for name, content in members.items():
            entry = zipfile.ZipInfo(name)  # undated, so that equal input gives an equal file
            entry.external_attr = 0o644 << 16
            packed.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return archive.getvalue()


def blank_circuit(modules: int, phases: int, groups: int = 1, bridge: Bridge = "half") -> Circuit:
    """Placeholder start values, so that all converters of one size can share one cached build."""
    values = dict.fromkeys(("dc_link_v", "capacitance_f", "arm_inductance_h"), 1.0)
    return Circuit(
        sample_hz=1000.0,
        converter=Converter.model_validate(
            {"modules": modules, "phases": phases, "bridge": bridge, "clamps": False} | values
        ),
        modulation=Modulation(carrier_hz=1.0, output_hz=1.0, index=0.0),
        load=Load(resistance_ohm=0.0),
        sensors=Sensors(voltage_groups=groups),
        truth=Truth(),
    )


@functools.lru_cache(maxsize=8)
def blank_fmu(modules: int, phases: int, groups: int, bridge: Bridge) -> bytes:
    """Kept, since writing and packing it takes longer than a short run does."""
    return build_fmu(blank_circuit(modules, phases, groups, bridge))


def c_sources(circuit: Circuit, fmi: int) -> tuple[dict[str, bytes], str]:
    """The FMU's C files by name, and the GUID that ties them to its description."""
    sources = {
        path.name: path.read_bytes()
        for package in ("plant_models", "fmus")
        for path in sorted((files(package) / "c").iterdir(), key=lambda path: path.name)
        if path.name.endswith(".h") or path.name == f"fmi{fmi}.c"
    }
    rows = []
    for each in variables(circuit):
        access = "OUTPUT" if each.role.is_output else each.role.name
        limits = f"{each.start!r}, {each.least!r}, {each.most!r}"
        rows.append(f'{{"{each.name}", offsetof(State, {each.member}), {access}, {limits}}},\n')
    sources["variables.inc"] = "".join(rows).encode()
    guid = content_guid(sources.values())
    sources["config.h"] = (
        f"#define MODULES {circuit.converter.modules}\n"
        f"#define GROUPS {circuit.sensors.voltage_groups}\n"
        f"#define PHASES {circuit.converter.phases}\n"
        f"#define FULL_BRIDGE {circuit.converter.has_full_bridges:d}\n"
        f'#define MODEL_GUID "{guid}"\n'
    ).encode()
    return sources, guid
