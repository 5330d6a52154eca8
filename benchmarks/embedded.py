"""The exported C: its size, its instructions under qemu, and what float32 costs in accuracy."""

import re
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.measuring import Result
from orchestrator import Scenario, load_scenario
from orchestrator.embedding.c_folder import Export
from orchestrator.plants.simulated.simulation import simulate
from tests.estimator_node.converters import resized
from tests.exported_c import Program, arm_compiler
from tests.needs import need_program

# GCC uses NEON for floats only with "unsafe" maths, which leaves the tests for NaN in place.
_NEON = ("-mfpu=neon", "-funsafe-math-optimizations")
# Unrolled loops run out of its registers, and a short one is quicker than a call of memset.
_PLAIN_LOOPS = ("--param=max-completely-peeled-insns=100", "-fno-tree-loop-distribute-patterns")
PROCESSORS = {
    "Cortex-M7": ("-mcpu=cortex-m7", "-mthumb", "-mfpu=fpv5-d16"),
    "Cortex-A9": ("-mcpu=cortex-a9", "-marm", *_NEON, *_PLAIN_LOOPS),
}
_FLAGS = ("-O3", "-fno-math-errno", "-ffp-contract=fast", "-fno-pie", "-fstack-usage")
# qemu runs a Cortex-M's code as a Linux program, with a C library that was built for a Cortex-A.
_LINKING = ("-static", "-Wl,--no-warn-mismatch")
_CASES = (  # the processor, the estimator, modules, float32, every, and the most instructions
    ("Cortex-M7", "compensated", 8, False, 1, 2100),
    ("Cortex-M7", "edge-aware", 8, False, 1, 60_000),
    ("Cortex-M7", "edge-aware", 8, True, 1, 60_000),
    ("Cortex-A9", "edge-aware", 5, True, 1, 21_000),
    ("Cortex-A9", "edge-aware", 8, True, 1, 36_000),
    ("Cortex-A9", "edge-aware", 8, True, 3, None),
)


def _output(*command: object) -> str:
    return subprocess.check_output(list(map(str, command)), text=True)


def _counted(program: Program, plugin: Path, scenario: Scenario) -> list[int]:
    symbols = _output(arm_compiler().replace("gcc", "nm"), program.path)
    begin, end = (
        int(re.findall(rf"(\w+) T {name}\n", symbols)[0], 16) & ~1  # less the bit for Thumb
        for name in ("mmc_step", "after_step")
    )
    qemu = [need_program("qemu-arm"), "-cpu", "max", "-plugin", f"{plugin},begin={begin},end={end}"]
    program.run(0, replace(simulate(scenario), duty=None).arm_samples(0), qemu)
    return list(map(int, (program.path.parent / "counts.txt").read_text().split()))


def embedded() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as name:
        plugin, source = Path(name, "count.so"), Path(__file__).with_name("count_instructions.c")
        _output("cc", "-O2", "-shared", "-fPIC", source, "-o", plugin)
        for processor, estimator, modules, single, every, most in _CASES:
            scenario = load_scenario() if modules == 8 else resized(modules)
            code = Export(scenario, estimator, single, every).in_c()
            own_flags = (*_FLAGS, *PROCESSORS[processor])
            program = Program(code, Path(name), arm_compiler(), *_LINKING, own_flags=own_flags)
            counts = _counted(program, plugin, scenario)
            sizes = _output(arm_compiler().replace("gcc", "size"), program.object)
            code_kb = int(sizes.splitlines()[1].split()[0]) / 1000
            frames = program.object.with_suffix(".su").read_text().splitlines()
            stack_kb = sum(int(line.split("\t")[1]) for line in frames) / 1000
            work = f"`{estimator}`, {modules} modules, float{32 if single else 64}"
            work += f", every {every}" * (every > 1)
            detail = (
                f"{np.mean(counts):.0f} on average; {code_kb:.1f} kB of code and constants, "
                f"{code.state_bytes / 1000:.1f} kB an arm, under {stack_kb:.1f} kB of stack"
            )
            yield Result(work, processor, [max(counts)], "instructions", most, True, detail)


def float32() -> Iterator[Result]:
    """Forty seeds of `realistic`, each through the same export."""
    variants = {"float64": (False, 1), "float32": (True, 1), "float32, every 3": (True, 3)}
    errors_v: dict[str, list[float]] = {name: [] for name in variants}
    with tempfile.TemporaryDirectory() as folder:
        programs = {
            name: Program(
                Export(load_scenario(), "edge-aware", *how).in_c(), Path(folder, name), "cc", "-O2"
            )
            for name, how in variants.items()
        }
        doubted = dict.fromkeys(variants, 0)
        for seed in range(100, 140):
            block = replace(simulate(load_scenario("realistic", {"truth.seed": seed})), duty=None)
            half = len(block.v_arm) // 2
            for name, program in programs.items():
                arms = [program.run(arm, block.arm_samples(arm)) for arm in range(2)]
                error_v = np.stack([each["voltage_v"] for each in arms], axis=1) - block.v_cap
                errors_v[name].append(float(np.abs(error_v[half:]).max()))
                doubted[name] += any(e["doubt"][half:].any() or e["alarms"].any() for e in arms)
    for name in list(variants)[1:]:
        shares = np.divide(errors_v[name], errors_v["float64"])
        detail = (
            f"{np.mean(errors_v[name]) / np.mean(errors_v['float64']):.3f} times on average; "
            f"{doubted[name]} seeds with a doubt or an alarm, against {doubted['float64']}"
        )
        most = 1.05 if name == "float32" else None
        yield Result(f"Largest error, {name}", "float64", list(shares), "times", most, True, detail)
