"""Put the kernels' libraries into a wheel, so that a node needs no compiler when it runs."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_SOURCES = Path(__file__).parent
_IMPORTED = ["numpy>=2.1,<3", "platformdirs>=4,<5", "pydantic>=2.12,<3"]
_ZIG = "ziglang>=0.14,<0.18"


def _has_a_compiler() -> bool:
    """A `cc` may lack its headers, or be macOS's placeholder."""
    if sys.platform == "win32" or not shutil.which("cc"):
        return False
    trial = subprocess.run(["cc", "-E", "-"], input=b"#include <math.h>", capture_output=True)
    return trial.returncode == 0


class PrebuildKernels(BuildHookInterface):
    def dependencies(self) -> list[str]:
        return _IMPORTED if _has_a_compiler() else [*_IMPORTED, _ZIG]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="mmc-hil-")
        if version == "editable":  # its kernels change, so they are built when they run
            return
        (built := Path(self._scratch.name, "prebuilt")).mkdir()
        subprocess.run(
            [sys.executable, "-B", "-m", "estimator_node.prebuild", built],
            cwd=_SOURCES,
            env={"MMC_HIL_CACHE": self._scratch.name, **os.environ, "MMC_HIL_KERNELS": "c"},
            check=True,
        )
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data["force_include"][str(built)] = "estimator_node/kernels/prebuilt"
        build_data["pure_python"], build_data["tag"] = False, f"py3-none-{platform}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
