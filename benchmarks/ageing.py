"""A capacitance that is lost between two runs of `realistic`: `python -m benchmarks.ageing`."""

import random
import statistics
import sys
import tempfile
from pathlib import Path

import orchestrator

PAIRS = 40


def pair(seed: int, folder: Path) -> tuple[int, float | None, int]:
    """The healthy run's alarms; when the worn module was named; and that run's other alarms."""
    chance = random.Random(seed)
    healthy_f = [0.006 * chance.uniform(0.9, 1.15) for _ in range(8)]
    module = chance.randrange(8)
    worn_f = [each * (0.8 if j == module else 1) for j, each in enumerate(healthy_f)]

    def alarms(name: str, upper_f: list[float]) -> list[dict]:
        overrides = {
            "truth.capacitance_f": healthy_f,
            "truth.upper.capacitance_f": upper_f,
            "truth.seed": chance.randrange(10**6),
            "load.resistance_ohm": 8 * chance.uniform(0.85, 1.1),
            "modulation.index": chance.uniform(0.85, 0.95),
            "protection.baseline": None if name == "baseline" else folder / "baseline",
        }
        options = {"in_process": True, "report": False, "out": folder / name}
        run = orchestrator.run("realistic", overrides=overrides, **options)
        return [alarm for alarm in run.alarms() if alarm["active"]]

    alarms("baseline", healthy_f)
    healthy, worn = alarms("healthy", healthy_f), alarms("worn", worn_f)
    wanted = ("capacitance-loss", "upper", module + 1)
    named = [a["time_s"] for a in worn if (a["kind"], a["arm"], a["module"]) == wanted]
    return len(healthy), min(named, default=None), len(worn) - len(named)


def main() -> None:
    first, results = int(sys.argv[1]) if sys.argv[1:] else 0, []
    for seed in range(first, first + PAIRS):
        with tempfile.TemporaryDirectory() as folder:
            results.append(pair(seed, Path(folder)))
    healthy, named, others = zip(*results, strict=True)
    times_s = [each for each in named if each is not None]
    print(f"{PAIRS} healthy pairs raised {sum(healthy)} alarms")
    print(
        f"a fifth lost was named in {len(times_s)} of {PAIRS}, after "
        f"{statistics.median(times_s):.2f} s in the median and {max(times_s):.2f} s at most, "
        f"with {sum(others)} other alarms"
    )


if __name__ == "__main__":
    main()
