"""Build the libraries of every built-in kernel into a folder, for a wheel to bring along.

Usage: python -m estimator_node.prebuild FOLDER
"""

import functools
import itertools
import shutil
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from estimator_node.estimators.base import ArmSamples, ArmSetup
from estimator_node.estimators.registry import DEFAULT_ESTIMATOR, Registry
from estimator_node.kernels import libraries
from estimator_node.kernels.calling import called_through
from estimator_node.kernels.marking import Function
from estimator_node.kernels.translation.python_entry import entry_source
from estimator_node.kernels.translation.types import Kind, argument_kinds
from estimator_node.protection.monitor import ArmProtection
from estimator_node.protection.settings import ProtectionSettings
from plant_models import toolchain
from plant_models.errors import InputError
from plant_models.parameters import Converter, Modulation, Sensors

_SAMPLES, _MODULE_V = 40, 100.0


def _arms() -> Iterator[tuple[ArmSetup, ArmSamples]]:
    """A short and a long arm, with and without noise and groups: between them, every path."""
    for modules, noise_v, groups in itertools.product((4, 48), (0.0, 10.0), (1, 2)):
        converter = Converter(
            modules=modules,
            dc_link_v=modules * _MODULE_V,
            capacitance_f=0.005,
            arm_inductance_h=0.005,
            clamp_inductance_h=1e-5,
        )
        setup = ArmSetup(
            arm="upper",
            sample_hz=10_000,
            converter=converter,
            modulation=Modulation(carrier_hz=1000, output_hz=50, index=0.9),
            sensors=Sensors(voltage_noise_v=noise_v, voltage_groups=groups),
        )
        noise = np.random.default_rng(0)
        gates = noise.integers(0, 2, (_SAMPLES, modules), np.int8)
        v_group = _MODULE_V * gates.reshape(_SAMPLES, groups, -1).sum(axis=2)
        i_arm = noise.normal(size=_SAMPLES)
        yield (
            setup,
            ArmSamples(v_arm=v_group.sum(axis=1), i_arm=i_arm, gates=gates, v_group=v_group),
        )


def _run_every_estimator() -> None:
    for (setup, samples), name in itertools.product(_arms(), Registry.built_in):
        try:
            estimates = Registry().create(name, setup).update(samples)
        except (InputError, ValueError):  # a rival may refuse this kind of arm
            if name == DEFAULT_ESTIMATOR:
                raise
        else:
            ArmProtection(setup, ProtectionSettings()).update(samples, estimates, 0)


def _vector_choices(function: Function, kinds: tuple[Kind, ...]) -> list[str]:
    if toolchain.host_processor() != "x86_64":
        return ["baseline"]
    return ["baseline", "avx2"] + ["avx512"] * ("AVX512" in entry_source(function, kinds, False))


def prebuild(folder: Path) -> None:
    """The kernels' types follow from their arguments, so each estimator is run on a few samples."""
    entries: dict[tuple[Function, tuple[Kind, ...]], libraries.Entry] = {}

    def copy(function: Function, kinds: tuple[Kind, ...], vectors: str) -> Path:
        with libraries.library(function, kinds, False, vectors) as path:
            return shutil.copyfile(path, folder / path.name)

    def build_and_call(function: Function, values: tuple[Any, ...]) -> object:
        if (key := (function, argument_kinds(function, values))) not in entries:
            with ThreadPoolExecutor() as threads:
                baseline, *_ = threads.map(functools.partial(copy, *key), _vector_choices(*key))
            entries[key] = libraries.load(baseline)
        return entries[key](values)

    with called_through(build_and_call):
        _run_every_estimator()


if __name__ == "__main__":
    prebuild(Path(sys.argv[1]))
