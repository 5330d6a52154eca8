"""Measure us and each peer on the same work: `python -m benchmarks [NAME]...`."""

import argparse
import os
import platform

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks import (
    against_release,
    commands,
    embedded,
    exchanges,
    kernels,
    long_arms,
    long_job,
    outside_loop,
    plant_speed,
    rig,
    scaling,
)
from benchmarks.measuring import HEADING

GROUPS = (
    *(kernels.plant, plant_speed.sorted_legs, plant_speed.presets, kernels.stepping),
    *(kernels.conventional, kernels.edge_aware, against_release.release, long_arms.long_arms),
    *(commands.default_run, exchanges.exchanges, exchanges.closed_loop, commands.studies, rig.rig),
    *(commands.duration, scaling.modules, long_job.long_job),
    *(embedded.embedded, embedded.float32, outside_loop.outside_loop),
)


def main() -> None:
    groups = {group.__name__.replace("_", "-"): group for group in GROUPS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(groups))
    names = parser.parse_args().names or list(groups)
    if unknown := set(names) - groups.keys():
        parser.error(f"unknown: {', '.join(unknown)}; choose from {', '.join(groups)}")
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores\n")
    print(HEADING)
    for name in names:
        for result in groups[name]():
            print(result.row(), flush=True)


if __name__ == "__main__":
    main()
