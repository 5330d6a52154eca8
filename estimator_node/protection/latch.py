"""An alarm's memory: it is raised and cleared only by conditions that last."""

import math

import numpy as np

from estimator_node.alarms import ALARMS
from estimator_node.estimators.base import ArmSetup
from estimator_node.kernels import Count, Record, Records, kernel, record_type

KINDS = tuple(ALARMS)
LATCH = record_type(
    "active",
    Count("streak"),  # for how many samples the condition for a change has held
    Count("held_for"),  # the same for what its kind waits on first, such as a signal that fails
    "least",  # a capacitance's, during that time
    "raise_after",
    "clear_after",
    "changed",  # whether the latest sample raised or cleared it
    "was_raised",
    "value",
    "limit",
)
_CLEAR_AFTER_CYCLES = 1.5
"""At least. Ripple must not clear an alarm that its next peak raises again."""


def new_latches(setup: ArmSetup, clear_after_s: float) -> Records:
    """By [kind, module]. A whole arm's alarm has the first module's place."""

    def samples(seconds: float, cycles: float) -> int:
        longer_s = max(seconds, cycles / setup.modulation.output_hz)
        return math.ceil(round(longer_s * setup.sample_hz, 6))

    latches = np.zeros((len(KINDS), setup.converter.modules), LATCH)
    latches["clear_after"] = samples(clear_after_s, _CLEAR_AFTER_CYCLES)
    for own, rule in zip(latches, ALARMS.values(), strict=True):
        wait = samples(rule.raise_after_s, rule.raise_after_cycles)
        own["raise_after"] = max(wait, rule.raise_after_samples)
    latches["clear_after"][KINDS.index("untrusted")] = 0  # the estimator has already waited
    return latches


@kernel
def judge(latch: Record, bad: bool, good: bool, value: float, limit: float) -> int:
    """Take one sample's verdict, which may be neither. Returns 1 if the alarm changes."""
    if not (good if latch.active else bad):
        latch.streak = 0
        return 0
    latch.streak += 1
    if latch.streak < (latch.clear_after if latch.active else latch.raise_after):
        return 0
    latch.active, latch.streak, latch.changed = 1 - latch.active, 0, 1
    latch.value, latch.limit, latch.was_raised = value, limit, 1
    return 1


@kernel
def judge_signal(latch: Record, failing: bool, value: float) -> int:
    """The same for a sensor or the gates. What would not raise the alarm does not hold it."""
    latch.held_for = latch.held_for + 1 if failing else 0
    return judge(latch, failing, latch.held_for < latch.raise_after, value, math.nan)
