"""Notice a stuck or silent sensor from the signals alone, with no estimate."""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import ArmSetup, Floats
from estimator_node.kernels import Record, Records, kernel, one_record
from plant_models.parameters import Sensors, group_bounds

_STILL_SHARE = 0.1
"""A voltage reading is still while it stays within this share of a module, plus its noise."""
_NOISE_DEVIATIONS = 6
_BLOCKED_AFTER_S = 0.005
"""With every gate off for this long, the current may really stand still."""
_CONTRADICTIONS = 3
"""More than dead time explains."""
SENSOR_OR_SWITCH = (
    "one module's own sensor stands still: it has failed, or the module has, as by a short"
)


def new_sensor_watch(setup: ArmSetup) -> Records:
    """What the functions below remember: the arm's record, and then each group's."""
    sensors, count = setup.sensors or Sensors(), setup.converter.modules
    watches = [_new_watch(setup, sensors.arm_noise_v, 0, count)]
    if sensors.voltage_groups > 1:
        spans = itertools.pairwise(group_bounds(count, sensors.voltage_groups))
        watches += [_new_watch(setup, sensors.voltage_noise_v, *span) for span in spans]
    return np.concatenate(watches, dtype=watches[0].dtype)


def may_be_a_switch(watches: Records) -> bool:
    """Whether just one sensor stands still, on a single module. A failed switch looks the same."""
    groups = watches[1:]
    still = groups[groups["contradictions"] >= _CONTRADICTIONS]
    return len(still) == 1 and bool(still["end"][0] - still["first"][0] == 1)


def _new_watch(setup: ArmSetup, noise_v: float, first: int, end: int) -> Records:
    rated_v = setup.converter.rated_module_v
    band_v = _STILL_SHARE * rated_v + _NOISE_DEVIATIONS * noise_v
    return one_record(
        first=first,
        end=end,
        band_v=band_v,
        band_modules=3 * band_v / rated_v,
        still_v=math.nan,
        still_inserted=0,
        contradictions=0,
        last_a=math.nan,
        current_has_moved=0,
        idle_for=0,
        blocked_after=_BLOCKED_AFTER_S * setup.sample_hz,
    )


@kernel
def voltage_is_dead(watch: Record, v_arm: float, inserted: int) -> bool:
    """Whether the reading is absent, or stands still although modules come and go."""
    if not math.isfinite(v_arm):
        return True
    if not abs(v_arm - watch.still_v) <= watch.band_v:
        watch.still_v, watch.still_inserted, watch.contradictions = v_arm, inserted, 0
    elif abs(inserted - watch.still_inserted) > watch.band_modules:
        watch.contradictions += 1
    return bool(watch.contradictions >= _CONTRADICTIONS)


@kernel
def a_group_is_dead(watches: Records, v_group: Floats, gates: NDArray[np.int8]) -> bool:
    """The same for each group's sensor, since their sum goes on moving when one has stopped."""
    dead = False
    for group in range(len(watches)):
        watch, inserted = watches[group], 0
        for j in range(int(watch.first), int(watch.end)):
            inserted += gates[j]
        contradictions = watch.contradictions
        dead |= voltage_is_dead(watch, v_group[group], inserted)
        if watch.contradictions > contradictions:
            # A few modules may really rest for long, so each change of theirs counts only once.
            watch.still_inserted = inserted
    return dead


@kernel
def current_is_dead(watch: Record, i_arm: float, inserted: int) -> bool:
    """Whether the reading is absent or repeats. An idle or blocked arm may read zero."""
    if not math.isfinite(i_arm):
        return True
    if i_arm != 0:
        watch.current_has_moved = 1
    watch.idle_for = watch.idle_for + 1 if inserted == 0 else 0
    repeats = i_arm == watch.last_a and watch.idle_for < watch.blocked_after
    watch.last_a = i_arm
    return bool(repeats and watch.current_has_moved)
