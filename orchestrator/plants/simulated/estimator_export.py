"""Write one of our estimators as C or an FMU. The simulated plant gives its self-test's samples."""

import os
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from estimator_node.estimators.base import ArmSamples
from orchestrator.embedding.c_folder import Export
from orchestrator.embedding.self_test import SAMPLE_COUNT
from orchestrator.plants.simulated.simulation import simulate
from orchestrator.results.baseline import baselines_of
from orchestrator.scenario.loading import ScenarioSource, load_scenario
from orchestrator.scenario.model import Scenario
from plant_models.errors import InputError


def export_estimator(
    scenario: ScenarioSource,
    path: str | os.PathLike[str],
    *,
    estimator: str | None = None,
    single: bool = False,
    every: int = 1,
    platforms: Iterable[str] = (),
    overwrite: bool = False,
) -> Path:
    """Write an estimator with the scenario's values and alarms, and return its path.

    `path` is a folder for C, or ends in `.fmu`. `estimator` is by default the scenario's first.
    `single` is float32, and `every` updates the covariance on one sample in so many. An FMU has
    binaries for this machine and for `platforms`, as with `export_fmu`.
    """
    loaded, target = load_scenario(scenario), Path(path)
    name = estimator or loaded.estimator.names[0]
    export = Export(loaded, name, single, every, baselines_of(loaded))
    platforms = [platforms] if isinstance(platforms, str) else list(platforms)
    is_fmu = target.suffix.lower() == ".fmu"
    if platforms and not is_fmu:
        raise InputError("only an FMU has binaries for a platform; C is built by your compiler")
    if target.suffix.lower() in (".c", ".h"):
        raise InputError(f"{target}: the C is several files, so name a folder for them")
    try:
        if target.exists() and target.is_dir() == is_fmu:
            raise InputError(f"{target}: it is {'a' if is_fmu else 'not a'} folder")
        if not overwrite and target.exists() and (is_fmu or any(target.iterdir())):
            raise InputError(f"{target}: it exists; choose another name, or use --force")
        if is_fmu:
            _write(target.parent, {target.name: export.fmu(platforms)})
        else:
            _write(target, export.folder(_recorded(loaded)))
    except OSError as error:
        raise InputError(f"{target}: cannot write it: {error.strerror}") from error
    return target


def _write(folder: Path, contents: Mapping[str, bytes]) -> None:
    """All are written before any replaces an earlier file. The folder's other files stay."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".mmc-hil-", dir=folder) as aside:
        for name, content in contents.items():
            Path(aside, name).write_bytes(content)
        for name in contents:
            Path(aside, name).replace(folder / name)


def _recorded(scenario: Scenario) -> list[ArmSamples]:
    """Of the converter on a plain load, since a rig's scenario need not say what it feeds."""
    converter = scenario.converter
    # A current that ripples the modules by about a tenth.
    load_ohm = converter.modules / (2 * scenario.modulation.output_hz * converter.capacitance_f)
    kept = scenario.model_dump(
        include={"name", "sample_hz", "converter", "modulation", "sensors"}, exclude_none=True
    )
    kept["load"] = {"resistance_ohm": load_ohm}
    block = simulate(load_scenario(kept | {"duration_s": SAMPLE_COUNT / scenario.sample_hz}))
    block = replace(block, duty=None)  # few processors have it
    return [block.arm_samples(arm) for arm in range(len(converter.arms))]
