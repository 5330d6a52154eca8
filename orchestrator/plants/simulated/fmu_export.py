"""Write a scenario's converter to a file, as an FMU."""

import os
import tempfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from fmus.export import build_fmu
from fmus.loading import open_fmu
from orchestrator.scenario.loading import ScenarioSource, load_scenario
from plant_models.errors import InputError


def export_fmu(
    scenario: ScenarioSource,
    path: str | os.PathLike[str],
    *,
    fmi: int = 2,
    platforms: Iterable[str] = (),
    overwrite: bool = False,
) -> Path:
    """Write a co-simulation FMU that starts with the scenario's values, and return its path.

    It has binaries for this machine and for `platforms`, such as `"x86_64-windows"` or `"all"`.
    The scenario's events are not part of it: the tool that imports it drives its inputs. Nor is
    its balancer, so a modulator that sorts starts with sensors on its modules.
    """
    loaded, target = load_scenario(scenario), Path(path)
    circuit = replace(loaded.circuit(), external_order=False)
    if target.suffix.lower() != ".fmu":
        raise InputError(f"{target}: an FMU's name must end in .fmu")
    stop_s = (loaded.samples or round(loaded.sample_hz)) / loaded.sample_hz
    platforms = [platforms] if isinstance(platforms, str) else platforms
    try:
        if target.exists() and not overwrite:
            raise InputError(f"{target}: it exists; choose another name, or use --force")
        target.parent.mkdir(parents=True, exist_ok=True)
        # Beside the target, so that a failed build leaves an earlier file whole.
        with tempfile.TemporaryDirectory(prefix=".mmc-hil-", dir=target.parent) as folder:
            whole = Path(folder, target.name)
            whole.write_bytes(build_fmu(circuit, stop_s=stop_s, fmi=fmi, platforms=platforms))
            with open_fmu(whole, loaded.name) as slave:
                slave.start({}, [])  # some limits are checked only by the model itself
            whole.replace(target)
    except OSError as error:
        raise InputError(f"{target}: cannot write it: {error.strerror}") from error
    return target
