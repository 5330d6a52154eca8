"""The result files of Dymola and OpenModelica: MAT files with a table of names."""

import re

from orchestrator.plants.recordings.readers.arrays.series import MatrixSeries
from orchestrator.plants.recordings.readers.arrays.variables import (
    ALL,
    Entry,
    Matrix,
    Text,
    text_of,
)
from orchestrator.plants.recordings.readers.source import Column, Source, Timebase

# "Voltage drop [V]", or with a unit for display and a type, "[V|kV:#(type=Integer)]".
_UNIT = re.compile(r"\[([^\[\]|:]*)[^\[\]]*\]$")


def is_result(tree: dict[str, Entry]) -> bool:
    return "Aclass" in tree or {"name", "dataInfo", "data_2"} <= tree.keys()


def result_series(source: Source, tree: dict[str, Entry]) -> list[MatrixSeries]:
    """The time and every variable that changes. An alias shares its row, perhaps negated."""
    kind = tree.get("Aclass")
    if not isinstance(kind, Text) or text_of(kind) != "Atrajectory":
        raise source.error("it is a Modelica file, but not the result of a simulation")
    transposed = any(row.startswith("binTrans") for row in kind.rows)

    def strings(key: str) -> list[str]:
        text = tree.get(key)
        rows = text.rows if isinstance(text, Text) else ()
        if transposed:
            width = max(map(len, rows), default=0)
            rows = tuple(map("".join, zip(*(row.ljust(width) for row in rows), strict=True)))
        return [_utf_8(row.partition("\0")[0].strip()) for row in rows]

    def matrix(key: str) -> Matrix:
        if not isinstance(variable := tree.get(key), Matrix):
            raise source.error(f"it is a Modelica result that lacks {key}")
        return variable.turned() if transposed else variable

    if "dataInfo" in tree:
        names, data = strings("name"), matrix("data_2")
        places = matrix("dataInfo").read(ALL, ALL)[:, :2].astype(int).tolist()
    else:  # version 1.0, which Dymola's export of a plot writes
        names, data = strings("names"), matrix("data")
        places = [[2, k + 1] for k in range(len(names))]
    notes = dict(zip(names, strings("description"), strict=False))
    timebase, group = Timebase(time=0), source.settings.group
    series = [MatrixSeries(Column(names[0], "s", names[0], timebase=timebase), data)]
    for name, (block, place) in list(zip(names, places, strict=True))[1:]:
        if block == 1:
            source.skipped.append(f"{name} (constant)")
        elif not 1 <= abs(place) <= data.shape[1]:
            raise source.error(f"it is damaged: {name} has no values")
        elif group is None or name.startswith(f"{group}."):
            unit = match[1] if (match := _UNIT.search(notes.get(name, ""))) else ""
            # leg.gate_upper[1] is found as gate_upper_1.
            column = Column(name, unit, name.rpartition(".")[2], timebase=timebase)
            series.append(MatrixSeries(column, data, abs(place) - 1, -1 if place < 0 else 1))
    return series


def _utf_8(text: str) -> str:
    """The file holds bytes, which newer tools fill with UTF-8."""
    try:
        return text.encode("latin-1").decode()
    except UnicodeError:
        return text
