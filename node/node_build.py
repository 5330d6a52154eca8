"""Bring the node's packages into its wheel or sdist, from the checkout or from an sdist."""

import runpy
from pathlib import Path
from typing import Any

_HERE = Path(__file__).parent
_SOURCES = _HERE if (_HERE / "estimator_node").is_dir() else _HERE.parent
_PACKAGES = ("estimator_node", "orchestrator", "plant_models")
_PREBUILD = "hatch_build.py"


def get_build_hook() -> type:
    class NodeBuild(runpy.run_path(str(_SOURCES / _PREBUILD))["PrebuildKernels"]):
        def dependencies(self) -> list[str]:
            return super().dependencies() if self.target_name == "wheel" else []

        def initialize(self, version: str, build_data: dict[str, Any]) -> None:
            is_wheel = self.target_name == "wheel"
            names = _PACKAGES if is_wheel else (*_PACKAGES, _PREBUILD)
            build_data["force_include"] |= {str(_SOURCES / name): name for name in names}
            if is_wheel:
                super().initialize(version, build_data)

        def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
            if self.target_name == "wheel":
                super().finalize(version, build_data, artifact_path)

    return NodeBuild
