"""The platforms that an FMU can hold a binary for, named by FMI 3's platform tuples."""

import struct
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from plant_models.errors import InputError
from plant_models.toolchain import host_processor

_MACH_O_PAGE_BITS = 14
_ELF_MACHINES = {3: "x86", 40: "aarch32", 62: "x86_64", 183: "aarch64"}
_MACH_O_PROCESSORS = {0x01000007: "x86_64", 0x0100000C: "aarch64"}


@dataclass(frozen=True)
class Platform:
    name: str
    zig_target: str
    suffix: str
    fmi2_folder: str
    """FMI 2 reserves this name for x86, but FMPy looks there on ARM too."""

    def folder(self, fmi: int) -> str:
        """Where the standard puts this platform's binary."""
        return self.fmi2_folder if fmi == 2 and self.name.startswith("x86_64") else self.name


PLATFORMS = {
    each.name: each
    for each in (
        Platform("x86_64-linux", "x86_64-linux-gnu.2.17", ".so", "linux64"),
        Platform("aarch64-linux", "aarch64-linux-gnu.2.17", ".so", "linux64"),
        Platform("x86_64-windows", "x86_64-windows-gnu", ".dll", "win64"),
        Platform("x86_64-darwin", "x86_64-macos", ".dylib", "darwin64"),
        Platform("aarch64-darwin", "aarch64-macos", ".dylib", "darwin64"),
    )
}


def find_platform(name: str) -> Platform:
    if name not in PLATFORMS:
        raise InputError(f"no FMU can be built for {name!r}; choose from {', '.join(PLATFORMS)}")
    return PLATFORMS[name]


def host_platform() -> Platform:
    system = "windows" if sys.platform == "win32" else sys.platform
    return find_platform(f"{host_processor()}-{system}")


def built_for(library: Path) -> str | None:
    """The platform that a Linux or Mac binary's own header names, if it names just one."""
    with library.open("rb") as file:
        header = file.read(20)
    if header.startswith(b"\x7fELF"):
        processor = _ELF_MACHINES.get(int.from_bytes(header[18:], "little"))
        return processor and f"{processor}-linux"
    if header.startswith(b"\xcf\xfa\xed\xfe"):
        processor = _MACH_O_PROCESSORS.get(int.from_bytes(header[4:8], "little"))
        return processor and f"{processor}-darwin"
    return None


def binary_members(
    libraries: Mapping[Platform, bytes], fmi: int, identifier: str
) -> dict[str, bytes]:
    """An FMU's `binaries` folder, by each member's name.

    FMI 2 has one folder for each system, and FMPy looks there on any processor. A Mac's holds one
    file for both processors. Linux has no such file, so x86 keeps the folder that is its by right.
    """
    members = {}
    for target, library in libraries.items():
        name = identifier + target.suffix
        members[f"binaries/{target.folder(fmi)}/{name}"] = library
        if fmi == 2 and not target.name.startswith("x86_64"):
            shared = f"binaries/{target.fmi2_folder}/{name}"
            members.setdefault(shared, library)
    macs = [library for target, library in libraries.items() if target.fmi2_folder == "darwin64"]
    if fmi == 2 and len(macs) > 1:
        members[f"binaries/darwin64/{identifier}.dylib"] = _universal(macs)
    return members


def unreachable(names: Iterable[str], fmi: int) -> list[str]:
    """Warnings about binaries that an FMU for these platforms holds where FMPy will not look."""
    held = {host_platform().name, *names}
    if fmi != 2 or not ("all" in held or held >= {"x86_64-linux", "aarch64-linux"}):
        return []
    return [
        "FMI 2 has one folder for Linux, linux64, and it holds the x86-64 binary. On ARM Linux, "
        "mmc-hil finds the other one, but FMPy alone does not: use --fmi 3, or export there"
    ]


def _universal(libraries: list[bytes]) -> bytes:
    """A Mach-O universal file: a big-endian table of its parts, then each on a page of its own."""
    page = 1 << _MACH_O_PAGE_BITS
    table, parts = struct.pack(">II", 0xCAFEBABE, len(libraries)), b""
    for library in libraries:
        processor = struct.unpack_from("<II", library, 4)  # its type and subtype
        table += struct.pack(">5I", *processor, page + len(parts), len(library), _MACH_O_PAGE_BITS)
        parts += library + bytes(-len(library) % page)
    return table.ljust(page, b"\0") + parts
