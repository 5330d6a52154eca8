"""The platforms that an FMU can hold a binary for, named by FMI 3's platform tuples."""

import platform
import sys
from dataclasses import dataclass

from plant_models.errors import InputError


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
    machine = platform.machine().lower()
    processor = {"amd64": "x86_64", "arm64": "aarch64"}.get(machine, machine)
    return find_platform(f"{processor}-{'windows' if sys.platform == 'win32' else sys.platform}")
