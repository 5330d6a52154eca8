"""What a guess pays.

Where the filter does not know something, it puts a guess in its place. The guess's error then goes
into Q if it moves a voltage, and into R if it spoils a reading. docs/estimators.md lists them.
"""

from estimator_node.kernels import Record, kernel


@kernel
def lasting(tuning: Record, variance: float, age: float) -> float:
    """The white variance that stands for an error which has been the same for `age` samples.

    The sum of n equal errors has n² times the variance of one, so the latest adds 2·age + 1 times
    it. No error is taken to keep its sign for more than a quarter of a cycle.
    """
    return float(variance * (1 + 2 * min(age, tuning.quarter_cycle)))
