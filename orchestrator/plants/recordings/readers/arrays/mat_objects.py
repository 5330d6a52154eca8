"""What SciPy and mat-io load from a MAT file, as a tree of variables."""

import contextlib
import itertools
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from orchestrator.plants.recordings.readers.arrays.variables import (
    Entry,
    Matrix,
    Text,
    Unread,
    number_of,
    text_of,
)
from orchestrator.plants.recordings.readers.dates import as_seconds
from orchestrator.plants.recordings.readers.source import Source

# How dates are shown, and SciPy's name for every object.
_HARMLESS = re.compile(r"timezone|'fmt'|Unknown format|rounded to nanoseconds|name \"None\"")


def load_objects(source: Source, names: list[str] | None = None) -> dict[str, Entry]:
    """Load variables whole, with the time series, data sets and tables in them."""
    try:
        from matio import load_from_mat

        with _relayed_warnings(source):
            return _tree(load_from_mat(str(source.path), None, names, add_table_attrs=True))
    except ImportError:
        source.warn("its MATLAB objects need the library mat-io: pip install mat-io")
    except Exception as error:  # the plain variables can still be read
        source.warn(f"its MATLAB objects cannot be read: {error}")
    return {}


def load_arrays(source: Source, file: BinaryIO) -> dict[str, Entry]:
    """Load a file of version 5 to 7 whole, but for its objects."""
    from scipy.io import loadmat

    file.seek(0)
    with _relayed_warnings(source):
        return _tree(loadmat(file))


@contextlib.contextmanager
def _relayed_warnings(source: Source) -> Iterator[None]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    for each in caught:
        about_code = issubclass(each.category, DeprecationWarning | FutureWarning)
        if not (about_code or _HARMLESS.search(str(each.message))):
            source.warn(f"its reader says: {' '.join(str(each.message).split())[:200]}")


def _tree(variables: dict[str, Any]) -> dict[str, Entry]:
    return {name: _node(each) for name, each in variables.items() if not name.startswith("__")}


def _node(value: Any) -> Entry:  # noqa: ANN401
    if value is None:
        return Text(())
    if hasattr(value, "classname"):
        return _object(value)
    if type(value).__name__ in ("MatlabOpaque", "MatlabFunction"):  # SciPy's, with no contents
        return Unread("a MATLAB object")
    if hasattr(value, "columns"):
        return _table(value)
    if not isinstance(value, np.ndarray):
        return Unread(f"a {type(value).__name__}")
    if value.dtype.names:
        items = value.ravel("F")
        return _one_or_all([{key: _node(item[key]) for key in value.dtype.names} for item in items])
    if value.dtype.kind == "O":
        return _one_or_all([_node(item) for item in value.ravel("F")])
    if value.dtype.kind in "UT":
        return Text(tuple(map(str, value.ravel())))
    return _numbers(value)


def _numbers(values: Any) -> Entry:  # noqa: ANN401
    """An array in memory. Dates and durations become seconds."""
    if values.dtype.kind in "mM":
        return replace(Matrix.of(as_seconds(values)), unit="s")
    if values.dtype.kind not in "biuf":
        return Unread("complex" if values.dtype.kind == "c" else "not numbers")
    matrix = values.squeeze() if values.ndim > 2 else values
    return Matrix.of(matrix) if matrix.ndim <= 2 else Unread("more than two dimensions")


def _one_or_all(items: list[Entry]) -> Entry:
    return items[0] if len(items) == 1 else items


def _table(frame: Any) -> Entry:  # noqa: ANN401
    """A table or a timetable, which mat-io gives as a DataFrame."""
    fields: dict[str, Entry] = {}
    if frame.index.dtype.kind in "mM":
        fields["time"] = _numbers(np.asarray(frame.index.values))
    names = list(map(str, frame.columns))
    stated = frame.attrs.get("VariableUnits") or frame.attrs.get("varUnits") or []
    if not (units := _column_units(names, stated)) and stated:
        fields["VariableUnits"] = Text(tuple(stated))
    for name, unit in itertools.zip_longest(names, units):
        values = np.asarray(frame[name].values)
        node = Text(()) if values.dtype.kind in "OUT" else _numbers(values)
        if unit and isinstance(node, Matrix) and not node.unit:
            node = replace(node, unit=unit)
        fields[name] = node
    return fields


def _column_units(names: list[str], units: list[str]) -> tuple[str, ...]:
    """mat-io splits a matrix into NAME_1, NAME_2 and so on, but gives it one unit.

    Variables may have such names too. Nothing is returned if that leaves a doubt.
    """
    if len(units) == len(names):
        return tuple(units)
    stems = (re.sub(r"_\d+$", "", name) for name in names)
    runs = [len(list(run)) for _, run in itertools.groupby(stems)]
    choices = [([size], [1] * size) if size > 1 else ([1],) for size in runs]
    readings = set()
    for choice in itertools.islice(itertools.product(*choices), 4096):
        if len(widths := [width for run in choice for width in run]) == len(units):
            readings.add(tuple(map(str, np.repeat(units, widths))))
    return readings.pop() if len(readings) == 1 else ()


def _object(value: Any) -> Entry:  # noqa: ANN401
    """Simulink's containers lead to their time series. Other classes are not known."""
    kind, own = value.classname, _properties(value)
    if isinstance(getattr(value, "properties", None), np.ndarray):  # an array of objects
        return _one_or_all([_node(item) for item in value.properties.ravel("F")])
    if kind == "timeseries":
        return _time_series(own)
    if kind == "Simulink.SimulationOutput" and "Data" in own:
        return _node(own["Data"])
    if kind == "Simulink.SimulationData.Dataset":
        storage = own.get("Storage", own.get("Storage_"))
        if "MatFile" in getattr(storage, "classname", ""):
            return Unread("a Dataset that was logged to file; load it in MATLAB and save it again")
        elements = _property(storage, "Elements")
        if (
            elements := _property(storage, "Elements_") if elements is None else elements
        ) is not None:
            return _node(elements)
    if kind.startswith("Simulink.SimulationData.") and "Values" in own:
        values, name = _node(own["Values"]), _node(own.get("Name"))
        if isinstance(values, dict) and "label" in values and text_of(name):
            values["label"] = name
        return values
    return Unread(f"a {kind} object")


def _properties(value: Any) -> dict[str, Any]:  # noqa: ANN401
    """An object that saves itself leaves its properties in a structure called `any`."""
    own = getattr(value, "properties", value)
    if not isinstance(own, dict):
        return {}
    saved = own.get("any")
    if isinstance(saved, np.ndarray) and saved.dtype.names and saved.size == 1:
        return own | {key: saved.flat[0][key] for key in saved.dtype.names}
    return own


def _property(value: Any, *keys: str) -> Any:  # noqa: ANN401
    for key in keys:
        value = _properties(value).get(key)
    return value


def _time_series(own: dict[str, Any]) -> Entry:
    """Its values and times are in one of two places. Even times are only a start and a step."""

    def filled(*places: tuple[str, ...]) -> Matrix | None:
        nodes = (_node(_property(own, *keys)) for keys in places)
        return next((n for n in nodes if isinstance(n, Matrix) and min(n.shape)), None)

    values = filled(("Data_",), ("Storage_", "Data"))
    times = filled(("Time_",), ("TimeInfo", "Time_"))
    start_s, step_s, count = (
        number_of(filled(("TimeInfo", key))) for key in ("Start_", "Increment_", "Length")
    )
    if values and times is None and step_s and count in values.shape:
        times = Matrix.of((start_s or 0.0) + step_s * np.arange(count))
    if values is None or times is None:
        return Unread("a timeseries without plain values and times")
    unit = _property(own, "DataInfo", "Units")
    return {
        "time": replace(times, unit=text_of(_node(_property(own, "TimeInfo", "Units")))),
        "values": values,
        "label": Text(())
        if (name := text_of(_node(own.get("Name")))) == "unnamed"
        else Text((name,)),
        "unit": _node(_property(unit, "Name") if hasattr(unit, "classname") else unit),
    }
