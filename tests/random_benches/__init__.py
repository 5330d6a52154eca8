"""Random benches with mishaps, and a judge of the five promises in docs/protection.md.

`benchmarks/random_benches.py` runs any number of them. To look into one:

    trial = run_bench(17)
    trial.bench, trial.block, trial.arms["upper"].estimates, trial.arms["upper"].alarms
    broken_promises(trial)
"""

from tests.random_benches.bench import draw_bench
from tests.random_benches.promises import broken_promises
from tests.random_benches.trial import run_bench

__all__ = ["broken_promises", "draw_bench", "run_bench"]
