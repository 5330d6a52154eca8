"""Notice a stuck or silent sensor from the signals alone, with no estimate."""

import math

from estimator_node.estimators.base import ArmSetup
from estimator_node.estimators.compiling import subkernel
from estimator_node.estimators.records import Record, Records, one_record

_STILL_SHARE = 0.1
"""A voltage reading is still while it stays within this share of a module, plus its noise."""
_NOISE_DEVIATIONS = 6
_CONTRADICTIONS = 3
"""More than dead time explains."""


def new_sensor_watch(setup: ArmSetup) -> Records:
    """What the two functions below remember."""
    rated_v = setup.converter.rated_module_v
    noise_v = setup.sensors.voltage_noise_v if setup.sensors else 0.0
    band_v = _STILL_SHARE * rated_v + _NOISE_DEVIATIONS * noise_v
    return one_record(
        band_v=band_v,
        band_modules=3 * band_v / rated_v,
        still_v=math.nan,
        still_inserted=0,
        contradictions=0,
        last_a=math.nan,
        current_has_moved=0,
    )


@subkernel
def voltage_is_dead(watch: Record, v_arm: float, inserted: int) -> bool:
    """Whether the reading is absent, or stands still although modules come and go."""
    if not math.isfinite(v_arm):
        return True
    if not abs(v_arm - watch.still_v) <= watch.band_v:
        watch.still_v, watch.still_inserted, watch.contradictions = v_arm, inserted, 0
    elif abs(inserted - watch.still_inserted) > watch.band_modules:
        watch.contradictions += 1
    return bool(watch.contradictions >= _CONTRADICTIONS)


@subkernel
def current_is_dead(watch: Record, i_arm: float) -> bool:
    """Whether the reading is absent or repeats. An arm that has yet to start may read zero."""
    if not math.isfinite(i_arm):
        return True
    if i_arm != 0:
        watch.current_has_moved = 1
    repeats = i_arm == watch.last_a
    watch.last_a = i_arm
    return bool(repeats and watch.current_has_moved)
