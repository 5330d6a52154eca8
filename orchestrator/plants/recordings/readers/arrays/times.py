"""Give each array of a MAT, HDF5 or MDF file its times, and split it into channels."""

import hashlib
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from orchestrator.plants.recordings.readers.arrays.series import MatrixSeries
from orchestrator.plants.recordings.readers.arrays.structures import FoundArray, find_arrays
from orchestrator.plants.recordings.readers.arrays.variables import Entry, Matrix
from orchestrator.plants.recordings.readers.source import (
    MAX_COLUMNS,
    Column,
    Source,
    Timebase,
    check_width,
    chunk_rows,
)
from orchestrator.plants.recordings.readers.time_columns import rises
from orchestrator.plants.recordings.readers.units import is_time_name, mentions_time, slug

_FIRST = slice(0, 1)
_JUDGED_ROWS = 4096


def timed_series(source: Source, tree: dict[str, Entry]) -> list[MatrixSeries]:
    """Every channel in the tree, the longest first."""
    arrays = find_arrays(source, tree)
    vectors = [each for each in arrays if _is_time_vector(each)]
    times = {each: each if each in vectors else _times_of(source, each, vectors) for each in arrays}
    matrices = {each: _upright(each.variable, times[each]) for each in arrays}
    arrays.sort(key=lambda each: -matrices[each].shape[0])
    rows = [matrices[each].shape[0] for each in arrays]
    source.labelled = rows.count(rows[0]) > 1
    check_width(source.path, sum(each.shape[1] for each in matrices.values()))
    widths = [matrices[each].shape[1] for each in arrays]
    positions = dict(zip(arrays, np.cumsum([0, *widths]).tolist(), strict=False))

    # Equal times make one timebase. A matrix may carry its own, in its first column.
    shared: dict[Hashable, Timebase] = {}
    timebases: dict[FoundArray, Timebase] = {}
    for each in arrays:
        matrix = matrices[each]
        if each in vectors:
            key = _digest(matrix), each.column.unit
            timebases[each] = shared.setdefault(key, Timebase(time=positions[each]))
        elif not times[each] and not each.column.timebase.step_s and _starts_with_times(matrix):
            timebases[each] = Timebase(group=_digest(matrix))
            shared.setdefault(matrix.shape[0], timebases[each])
    series = []
    for each in arrays:
        matrix, stated = matrices[each], each.column.timebase
        untimed = shared.get(matrix.shape[0], Timebase(group=matrix.shape[0]))
        timebase = timebases.get(times[each] or each, stated if stated.step_s else untimed)
        series += _channels(each, matrix, timebase)
    return series


def _is_time_vector(found: FoundArray) -> bool:
    column, variable = found.column, found.variable
    if min(variable.shape) != 1 or found.time_path or not mentions_time(column.bare):
        return False
    return _first_column_rises(variable.turned() if variable.shape[0] == 1 else variable)


def _times_of(source: Source, found: FoundArray, vectors: list[FoundArray]) -> FoundArray | None:
    """Of the times that are as long as the array, the nearest in the tree and then in name."""
    fitting = [each for each in vectors if max(each.variable.shape) in found.variable.shape]
    if found.time_path:
        return next((each for each in fitting if each.path == found.time_path), None)
    if found.column.timebase.step_s:
        fitting = [each for each in fitting if each.column.timebase == found.column.timebase]

    def nearness(times: FoundArray) -> tuple[int, int, bool, bool]:
        parts, own = times.path.split("."), found.path.split(".")
        common = sum(parts[:k] == own[:k] for k in range(1, min(len(parts), len(own))))
        strict = is_time_name(times.column.bare) and slug(times.column.bare) != "x"
        return common, common - len(parts), _share_a_word(parts[-1], own[-1]), strict

    best = max(map(nearness, fitting), default=None)
    tied = [each for each in fitting if nearness(each) == best]
    if len(tied) > 1 and len({_digest(_upright(each.variable, each)) for each in tied[:8]}) > 1:
        source.warn(
            f"{tied[0].path} and {tied[1].path} hold different times of one length; the first is "
            "used, unless a channel shares a structure or a word of its name with another"
        )
    return tied[0] if tied else None


def _share_a_word(times: str, channel: str) -> bool:
    """As `t_gates` does with `gate_1`, and `CH2_time` with `CH2`."""
    words = {word.rstrip("s") for word in slug(times).split("_") if not is_time_name(word)}
    return any(word.rstrip("s") in words for word in slug(channel).split("_"))


def _upright(variable: Matrix, times: FoundArray | None) -> Matrix:
    """Turned so that each row is a sample."""
    rows, columns = variable.shape
    across = columns > rows
    if times is not None and rows != columns:
        across = columns == max(times.variable.shape)
    elif min(rows, columns) > 2 and max(rows, columns) <= MAX_COLUMNS:
        # A short recording may have more channels than samples; its time still rises.
        rises_across = _first_column_rises(variable.turned())
        if rises_across != _first_column_rises(variable):
            across = rises_across
    return variable.turned() if across else variable


def _first_column_rises(matrix: Matrix) -> bool:
    return rises(matrix.read(slice(0, min(_JUDGED_ROWS, matrix.shape[0])), _FIRST)[:, 0])


def _starts_with_times(matrix: Matrix) -> bool:
    return matrix.shape[1] > 1 and matrix.shape[0] > 2 and _first_column_rises(matrix)


def _digest(matrix: Matrix) -> bytes:
    """Of its first column."""
    digest, rows, most = hashlib.blake2b(), matrix.shape[0], chunk_rows(matrix.shape[1])
    for first in range(0, rows, most):
        values = matrix.read(slice(first, min(rows, first + most)), _FIRST)
        digest.update(np.asarray(values, np.float64).tobytes())
    return digest.digest()


def _channels(found: FoundArray, matrix: Matrix, timebase: Timebase) -> list[MatrixSeries]:
    """A matrix's columns are NAME_1, NAME_2 and so on, whether or not they have titles too."""
    whole = replace(found.column, timebase=timebase)
    if matrix.shape[1] == 1:
        return [MatrixSeries(whole, matrix)]
    series = []
    for k in range(matrix.shape[1]):
        name, bare, *aliases = (
            f"{each}_{k + 1}" for each in (whole.name, whole.bare, *whole.aliases)
        )
        unit = matrix.units[k] if len(matrix.units) == matrix.shape[1] else whole.unit
        column = replace(whole, name=name, unit=unit, bare=bare, aliases=tuple(aliases))
        if len(found.titles) == matrix.shape[1] and found.titles[k]:
            titled = Column.titled(found.titles[k], unit)
            column = replace(titled, aliases=(*titled.aliases, name, bare), timebase=timebase)
        series.append(MatrixSeries(column, matrix, k))
    return series
