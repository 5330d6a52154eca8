"""Notice readings at the end of a sensor's range, whether that is stated or not."""

from estimator_node.estimators.edge_aware.setup import const
from estimator_node.kernels import Count, Record, kernel

CLIP_FIELDS = (
    "lowest",
    "highest",
    "at_lowest",  # how often that reading was repeated
    "at_highest",
    Count("between"),  # the readings at neither end
    Count("between_repeats"),
    "last_reading",
    "clipped",
    "clips",
)
"""What a sensor's record needs."""


@kernel
def is_clipped(sensor: Record, reading: float, least: float, most: float, idle: bool) -> bool:
    """`least` and `most` are the stated range. An `idle` arm's readings teach nothing."""
    repeated = reading == sensor.last_reading
    if reading > sensor.highest:
        sensor.highest, sensor.at_highest = reading, 0
    elif reading < sensor.lowest:
        sensor.lowest, sensor.at_lowest = reading, 0
    elif not idle and reading != 0:
        sensor.at_highest += repeated and reading == sensor.highest
        sensor.at_lowest += repeated and reading == sensor.lowest
        if sensor.lowest < reading < sensor.highest:
            sensor.between += 1
            sensor.between_repeats += repeated
    sensor.last_reading = reading
    if sensor.between_repeats < const.FEW_VALUES_SHARE * sensor.between:
        most = min(most, sensor.highest) if sensor.at_highest >= const.CLIPPED_REPEATS else most
        least = max(least, sensor.lowest) if sensor.at_lowest >= const.CLIPPED_REPEATS else least
    sensor.clipped = abs(reading) < 1e30 and not least < reading < most
    sensor.clips += sensor.clipped
    return bool(sensor.clipped)
