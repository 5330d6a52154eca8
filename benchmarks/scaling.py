"""How time and memory grow with the number of modules."""

import math
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.commands import command
from benchmarks.kernels import filter_time, long_arm, stepping_time
from benchmarks.measuring import Result, interleaved, microseconds
from orchestrator.scenario.loading import scenario_text

_MODULES = (8, 25, 50, 100, 200, 400)
_SAMPLES = 2000


def modules() -> Iterator[Result]:
    """An exponent is the slope of log time against log modules, from 50 to 400."""
    scenarios = [long_arm(count, _SAMPLES / 10_000) for count in _MODULES]
    sizes = ", ".join(map(str, _MODULES))
    for name, most in (
        ("plant", 1.1),
        ("conventional", 2.1),
        ("compensated", 2.1),
        ("edge-aware", 1.3),
    ):
        timers = [stepping_time(s) if name == "plant" else filter_time(s, name) for s in scenarios]
        times_s = interleaved(3, *timers)
        exponents = [
            statistics.linear_regression(
                list(map(math.log, _MODULES[2:])), list(map(math.log, round_s[2:]))
            ).slope
            for round_s in zip(*times_s, strict=True)
        ]
        each = ", ".join(microseconds(column, _SAMPLES).removesuffix(" µs") for column in times_s)
        work = "The plant" if name == "plant" else f"`{name}`"
        detail = f"{each} µs a sample at {sizes} modules"
        yield Result(
            f"{work}: growth with modules", "", exponents, "as exponent", most, True, detail
        )
    peaks_mb = []
    with tempfile.TemporaryDirectory() as folder:
        for scenario in scenarios:
            Path(folder, "case.toml").write_text(scenario_text(scenario))
            peaks_mb.append(command("run", Path(folder, "case.toml"), watch_memory=True).peak_mb)
    detail = f"{', '.join(f'{mb:.0f}' for mb in peaks_mb)} MB at {sizes} modules"
    yield Result(
        "Peak memory at 400 modules", "8 modules", [peaks_mb[-1] / peaks_mb[0]], detail=detail
    )
