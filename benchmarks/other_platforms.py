"""Run our FMU's Windows binary under Wine and its ARM Linux binary under qemu.

On x86-64 Debian it needs `apt-get install wine wine64 qemu-user libc6-arm64-cross`. Each binary
simulates `realistic`, and its capacitor voltages are compared with this machine's. The first run
takes some minutes, while Zig builds a C library for Windows.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from fmus.archive import unpack
from fmus.compiler import fmi_headers
from fmus.platforms import PLATFORMS
from orchestrator import export_fmu, load_scenario
from orchestrator.plants.simulated.simulation import simulate
from plant_models.signals import SIGNALS

EMULATORS = {
    "x86_64-windows": ["wine"],
    "aarch64-linux": ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"],
}
LARGEST_DIFFERENCE = 1e-6  # of rated voltage; the C libraries' sines differ in their last bits
SCENARIO = load_scenario("realistic", {"duration_s": 0.2})


def build_loader(platform: str, folder: Path) -> Path:
    loader, source = folder / f"loader-{platform}.exe", Path(__file__).with_name("fmu_loader.c")
    zig = [sys.executable, "-m", "ziglang", "cc", "-target", PLATFORMS[platform].zig_target]
    subprocess.run([*zig, "-O1", f"-I{fmi_headers()}", source, "-o", loader], check=True)
    return loader


def final_voltages_v(platform: str, fmi: int, loader: Path, folder: Path) -> list[float]:
    fmu = export_fmu(SCENARIO, folder / f"{platform}-{fmi}.fmu", fmi=fmi, platforms=[platform])
    description, target = unpack(fmu, fmu.with_suffix(""), fmu.name), PLATFORMS[platform]
    library = Path(fmu.stem, "binaries", target.folder(fmi), description.identifier + target.suffix)
    names = SIGNALS["v_cap"].columns(SCENARIO.converter, SCENARIO.converter.arms)
    words = [library, fmi, description.guid, SCENARIO.samples, 1 / SCENARIO.sample_hz]
    words += [description.scalars[name].reference for name in names]
    wine = {"WINEPREFIX": str(folder / "wine"), "WINEDEBUG": "-all"}
    wine["WINEDLLOVERRIDES"] = "mscoree,mshtml="  # or it offers to download them
    command = [*EMULATORS[platform], str(loader), *map(str, words)]
    printed = subprocess.check_output(command, cwd=folder, env=os.environ | wine)
    return [float(line) for line in printed.split()]


def main() -> None:
    if missing := [each[0] for each in EMULATORS.values() if not shutil.which(each[0])]:
        sys.exit(f"not installed: {', '.join(missing)}\n{__doc__}")
    expected_v, worst = simulate(SCENARIO).v_cap[-1].ravel(), 0.0
    print("| Binary | Run under | FMI | Largest difference, as a share of rated voltage |")
    print("|---|---|---|---|")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        for platform, emulator in EMULATORS.items():
            loader = build_loader(platform, Path(name))
            for fmi in (2, 3):
                voltages_v = final_voltages_v(platform, fmi, loader, Path(name))
                share = np.abs(voltages_v - expected_v).max() / SCENARIO.converter.rated_module_v
                print(f"| `{platform}` | {emulator[0]} | {fmi} | {share:.1g} |", flush=True)
                worst = np.maximum(worst, share)
    if not worst <= LARGEST_DIFFERENCE:
        sys.exit("a binary does not give this machine's results")


if __name__ == "__main__":
    main()
