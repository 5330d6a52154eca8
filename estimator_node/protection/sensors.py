"""Notice a stuck or silent sensor from its readings and the gates."""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import ArmSetup, Floats
from estimator_node.kernels import Count, Record, Records, kernel, record_type
from plant_models.parameters import Sensors, group_bounds

SENSOR_OR_SWITCH = (
    "one module's own sensor stands still: it has failed, or the module has, as by a short"
)
# A coarse converter repeats its reading while the signal moves slowly. At a sine's peak it does so
# for up to this many times as long as just before.
_REPEAT_FACTOR = 8.0
_REPEAT_MEMORY = 0.995
"""What is left of the longest repetition after each change of the reading."""
_FIRST_REPEAT_CYCLES = 0.5
"""For how long a reading may repeat before anything is known of its sensor."""
_STILL_SHARE, _NOISE_DEVIATIONS = 0.1, 6
"""A voltage reading is still while it stays within this share of a module, plus its noise."""
_HIDDEN_SHARE = 0.25
"""Of a module: the standard deviation of the steps that dead time and late gates can hide."""
_RIPPLE_SHARE = 0.05
"""Of the reading: the same for what the modules' own ripple can make up for, at a low frequency."""

WATCH = record_type(
    # Exact repetition
    "last",
    "has_moved",
    Count("repeats"),
    "usual_repeats",  # the longest recent repetition of a working sensor
    # For a voltage sensor: its modules, and what they did while its reading stood still
    "first",
    "end",
    "band_v",
    "least_step_v",  # the standard deviation of the inserted voltage that it cannot miss
    "still_v",
    "module_v",  # as estimated before the reading stood still, since later estimates follow it
    Count("still_for"),
    Count("inserted_sum"),  # less the first count, which keeps the sums small
    Count("inserted_squares"),
    "first_inserted",
    "failing",  # although it gives a number
)
CURRENT, ARM_VOLTAGE, FIRST_GROUP = 0, 1, 2
Gates = NDArray[np.int8]


def new_watches(setup: ArmSetup) -> Records:
    """One for the current, one for the arm's voltage, and then one for each group's."""
    sensors, count = setup.sensors or Sensors(), setup.converter.modules
    spans = [(0, count)] * FIRST_GROUP
    if sensors.voltage_groups > 1:
        spans += itertools.pairwise(group_bounds(count, sensors.voltage_groups))
    watches, rated_v = np.zeros(len(spans), WATCH), setup.converter.rated_module_v
    watches["first"], watches["end"] = np.transpose(spans)
    cycle = setup.sample_hz / setup.modulation.output_hz
    watches["usual_repeats"] = _FIRST_REPEAT_CYCLES * cycle / _REPEAT_FACTOR
    noise_v = np.full(len(spans), sensors.voltage_noise_v)
    noise_v[ARM_VOLTAGE] = sensors.arm_noise_v
    watches["band_v"] = _STILL_SHARE * rated_v + _NOISE_DEVIATIONS * noise_v
    watches["least_step_v"] = _HIDDEN_SHARE * rated_v + watches["band_v"]
    watches["still_v"] = math.nan
    return watches


def may_be_a_switch(watches: Records) -> bool:
    """Whether just one sensor stands still, on a single module. A failed switch looks the same."""
    groups = watches[FIRST_GROUP:]
    still = groups[groups["failing"] > 0]
    return len(still) == 1 and bool(still["end"][0] - still["first"][0] == 1)


@kernel
def is_stuck(watch: Record, reading: float, inserted: int) -> bool:
    """Whether the reading is absent, or repeats exactly for far longer than it used to.

    With every gate off a signal may really stand still, and so may one that is zero from the start.
    """
    if not math.isfinite(reading):
        return True
    if reading != watch.last:
        # A failure must not teach much, so the usual length at most doubles.
        learnt = min(watch.repeats, 2 * watch.usual_repeats + 1)
        watch.usual_repeats = max(_REPEAT_MEMORY * watch.usual_repeats, learnt)
        watch.last, watch.repeats, watch.has_moved = reading, 0, 1
    elif inserted > 0 and watch.has_moved:
        watch.repeats += 1
    return bool(watch.repeats > _REPEAT_FACTOR * watch.usual_repeats)


@kernel
def ignores_gates(watch: Record, reading_v: float, inserted: int, module_v: float) -> bool:
    """Whether the reading stands still although modules come and go, as on a broken wire."""
    if not abs(reading_v - watch.still_v) <= watch.band_v:
        watch.still_v, watch.first_inserted, watch.module_v = reading_v, inserted, module_v
        watch.still_for = watch.inserted_sum = watch.inserted_squares = 0
    more = inserted - watch.first_inserted
    watch.still_for += 1
    watch.inserted_sum += more
    watch.inserted_squares += more**2
    mean = watch.inserted_sum / watch.still_for
    variance = watch.inserted_squares / watch.still_for - mean**2
    least_v = watch.least_step_v + _RIPPLE_SHARE * abs(watch.still_v)
    off_v = (watch.first_inserted + mean) * watch.module_v - watch.still_v
    # One module's worth may be a failed switch, or a late sensor in step with the carrier.
    explained_v = (watch.end - watch.first > 2) * (watch.module_v + watch.band_v)
    variance *= watch.module_v**2
    return bool(variance > least_v**2 and variance + off_v**2 > explained_v**2)


@kernel
def voltage_fails(
    watch: Record, reading_v: float, gates: Gates, levels: Floats, module_v: float, idle: bool
) -> bool:
    """`levels` is empty but for full bridges, which may insert a module in reverse.

    An `idle` arm, whose gates are all off, may be blocked, and then shows any voltage.
    """
    inserted, net, lost = 0, 0, False
    for j in range(int(watch.first), int(watch.end)):
        inserted += int(gates[j] > 0)
        net += -1 if len(levels) > 0 and levels[j] < 0 else int(gates[j] > 0)
        lost |= gates[j] < 0
    failing = is_stuck(watch, reading_v, inserted)
    if idle and abs(reading_v) > watch.band_v:
        failing |= watch.failing > 0 and abs(reading_v - watch.still_v) <= watch.band_v
    elif not lost:
        failing |= ignores_gates(watch, reading_v, net, module_v)
    watch.failing = failing and math.isfinite(reading_v)
    return failing
