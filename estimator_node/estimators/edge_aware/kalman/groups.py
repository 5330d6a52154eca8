"""How a long arm's states are parted into groups, and its sensors into sections.

A group's columns are its voltages, its second run, its sensors' offsets and its third run. Within a
block, errors spread past its ends, so its voltages have a *margin* of columns for the neighbours'.
The arm's own states form one more group, the last.

A section is the least run of whole groups that is also one of whole sensors: one sensor over
several groups, or one group under several sensors.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.edge_aware.setup.sections import even_parts, sections_of
from estimator_node.kernels import Records, record_type

SPREAD = 3
"""Over how many modules to either side an error is followed within a block."""

GROUP = record_type(
    "first",  # of its modules
    "end",
    "low",  # the same with the margins
    "high",
    "size",  # its columns
    "section",
)
SENSOR = record_type(
    "first",  # of its modules
    "end",
    "section",
    "low",  # the module of its section's first row of H
    "offset_row",  # or −1 if its offset is among the arm's states
)
PIECE = record_type("group", "column", "length", "row", "owner")
"""A run of a group's columns."""


class GroupLayout(NamedTuple):
    """It follows from the setup, and never changes."""

    groups: Records
    sensors: Records
    group_of: NDArray[np.int64]
    column_of: NDArray[np.int64]
    """Where each state is kept."""
    seen: Records
    """The states that a section's readings hold: `owner` is the section, and `row` is that of Hᵀ.
    Those of a section are together, and begin at its `first_seen`."""
    first_seen: NDArray[np.int64]
    reach: int
    """The rows of Hᵀ are this many for each of two runs, then the arm's states and offsets."""
    summed: Records
    """The states that add up to each of the sums z: `row` is the sum's number. The sums are each
    of the arm's states, and each run of each group."""


def new_layout(bounds: Sequence[int], arm_states: int, most_modules: int) -> GroupLayout:
    """Sensor s spans the modules from `bounds[s]` up to `bounds[s + 1]`.

    If there are several, the last of the `arm_states` are their offsets.
    """
    count, sensor_count = bounds[-1], len(bounds) - 1
    shared = arm_states - sensor_count * (sensor_count > 1)
    sections = sections_of(bounds, most_modules)
    spans = [(bounds[first], bounds[end]) for first, end in sections]
    reach = max(end - first for first, end in spans) + 2 * SPREAD

    groups, columns, sensors, rows = [], [], [], []
    arm = range(3 * count, 3 * count + shared)
    for section, ((first_sensor, end_sensor), span) in enumerate(zip(sections, spans, strict=True)):
        offsets = range(arm.stop + first_sensor, arm.stop + end_sensor) if sensor_count > 1 else ()
        near = range(max(span[0] - SPREAD, 0), min(span[1] + SPREAD, count))
        rows.append(
            {j + run * count: row + run * reach for run in (0, 1) for row, j in enumerate(near)}
            | {state: 2 * reach + row for row, state in enumerate([*arm, *offsets])}
        )
        for sensor in range(first_sensor, end_sensor):
            offset_row = rows[-1].get(arm.stop + sensor, -1)
            sensors.append((*bounds[sensor : sensor + 2], section, near.start, offset_row))
        for first, end in even_parts(*span, most_modules):
            # The clamp below the last module belongs to the group, and so does what it spreads.
            low, high = max(first - SPREAD, 0), min(end + SPREAD + 1, count)
            second, third = (range(run * count + first, run * count + end) for run in (1, 2))
            columns.append(
                [*range(low, high), *second, *(offsets if first == span[0] else ()), *third]
            )
            groups.append((first, end, low, high, len(columns[-1]), section))
    columns.append([*arm])
    groups.append((0, 0, 0, 0, shared, -1))

    group_of, column_of = np.zeros((2, 3 * count + arm_states), np.int64)
    for g, (first, end, *_) in enumerate(groups):
        for column, state in enumerate(columns[g]):
            if state >= count or first <= state < end:
                group_of[state], column_of[state] = g, column

    sums: list[Sequence[int]] = [[state] for state in arm]
    for first, end, *_ in groups[:-1]:
        sums += [range(run * count + first, run * count + end) for run in range(3)]
    in_sums = [
        (g, int(column), number, 0)
        for number, states in enumerate(sums)
        for g, held in enumerate(columns)
        for column in np.flatnonzero(np.isin(held, states))
    ]
    in_readings = [
        (group_of[state], column_of[state], row, section)
        for section, row_of in enumerate(rows)
        for state, row in row_of.items()
    ]
    seen = np.array([*_pieces(in_readings, 1)], PIECE)
    return GroupLayout(
        groups=np.array(groups, GROUP),
        sensors=np.array(sensors, SENSOR),
        group_of=group_of,
        column_of=column_of,
        seen=seen,
        first_seen=np.searchsorted(seen["owner"], np.arange(len(sections) + 1)).astype(np.int64),
        reach=reach,
        summed=np.array([*_pieces(in_sums, 0)], PIECE),
    )


def _pieces(entries: Sequence[tuple[int, ...]], row_step: int) -> Iterator[tuple[int, ...]]:
    """Join entries (group, column, row, owner) whose columns follow each other."""
    first = 0
    for end, (group, column, row, owner) in enumerate(entries, 1):
        if end == len(entries) or entries[end] != (group, column + 1, row + row_step, owner):
            yield group, entries[first][1], end - first, entries[first][2], owner
            first = end
