"""An alarm's memory: it is raised and cleared only by conditions that last."""

import math

import numpy as np

from estimator_node.alarms import ALARMS
from estimator_node.estimators.base import ArmSetup
from estimator_node.kernels import Count, Record, Records, kernel, record_type

ARM_KINDS = tuple(kind for kind, rule in ALARMS.items() if not rule.of_a_module)
MODULE_KINDS = tuple(kind for kind, rule in ALARMS.items() if rule.of_a_module)
LATCH = record_type(
    Count("streak"),  # for how many samples the condition for a change has held
    Count("held_for"),  # the same for what its kind waits on first, such as a signal that fails
    "active",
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


def latch_places(modules: int) -> list[tuple[str, int | None]]:
    """Each latch's kind and module, from 1: the whole arm's first, and then each module's."""
    of_modules = [(kind, j) for j in range(1, modules + 1) for kind in MODULE_KINDS]
    return [*((kind, None) for kind in ARM_KINDS), *of_modules]


def new_latches(setup: ArmSetup, clear_after_s: float) -> Records:
    """In the order of `latch_places`."""

    def samples(seconds: float, cycles: float) -> int:
        longer_s = max(seconds, cycles / setup.modulation.output_hz)
        return math.ceil(round(longer_s * setup.sample_hz, 6))

    kinds = np.array([kind for kind, _ in latch_places(setup.converter.modules)])
    latches = np.zeros(len(kinds), LATCH)
    latches["clear_after"] = samples(clear_after_s, _CLEAR_AFTER_CYCLES)
    for kind, rule in ALARMS.items():
        wait = samples(rule.raise_after_s, rule.raise_after_cycles)
        latches["raise_after"][kinds == kind] = max(wait, rule.raise_after_samples)
    latches["clear_after"][kinds == "untrusted"] = 0  # the estimator has already waited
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
