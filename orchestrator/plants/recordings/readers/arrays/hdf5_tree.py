"""An HDF5 file as a tree of variables, which stay on disk. MAT files of version 7.3 are such."""

import contextlib
import io
import math
import pickle
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from orchestrator.plants.recordings.readers.arrays.hdf5_storage import (
    is_partly_unwritten,
    readable,
    values_in,
)
from orchestrator.plants.recordings.readers.arrays.stated_units import UNIT_KEY
from orchestrator.plants.recordings.readers.arrays.structures import (
    STATED_CLOCKS,
    STATED_SCALE,
)
from orchestrator.plants.recordings.readers.arrays.variables import (
    Entry,
    Matrix,
    Text,
    Unread,
    characters,
)
from orchestrator.plants.recordings.readers.source import MAX_COLUMNS, Source
from orchestrator.plants.recordings.readers.units import TICKS_PER_SECOND, is_time_name
from orchestrator.signals import Array

MAX_NODES = 200_000
_PACKING = {"scale_factor": 1.0, "add_offset": 0.0, "_FillValue": np.nan, "missing_value": np.nan}
_MAX_DEPTH = 16
_EMPTY = Matrix.of(np.empty((0, 0)))
_MAX_CHARACTERS = 2**24


class Hdf5Tree:
    """Follows groups, MATLAB's references and pandas' tables, but nothing into another file."""

    def __init__(self, source: Source, stack: contextlib.ExitStack) -> None:
        self._source, self._nodes = source, 0
        self._file = stack.enter_context(h5py.File(source.path, "r"))
        self.with_objects: list[str] = []
        """The variables that hold MATLAB objects, which this class does not read."""
        self.root = self._members(self._file, [])

    def _members(self, group: Any, trail: list[str]) -> dict[str, Entry]:  # noqa: ANN401
        members: dict[str, Entry] = {
            key: Matrix.of(np.asarray(group.attrs[key], np.float64).reshape(1))
            for keys in (*STATED_CLOCKS, STATED_SCALE)
            for key in keys
            if key in group.attrs
        }
        for key in group.attrs:
            if UNIT_KEY.fullmatch(key):
                members["unit" if _is_own_unit(key) else key] = Text(_texts(group.attrs[key]))
            else:
                self._pass_over(group, key, trail)
        for key in group:
            if not isinstance(group.get(key, getlink=True), h5py.HardLink):
                members[key] = Unread("a link")
            elif not key.startswith("#"):
                members[key] = self._node(group[key], [*trail, key])
        return members

    def _node(self, item: Any, trail: list[str]) -> Entry:  # noqa: ANN401
        self._nodes += 1
        if self._nodes > MAX_NODES:
            raise ValueError(f"it has more than the limit of {MAX_NODES} arrays and groups")
        if len(trail) > _MAX_DEPTH:
            return Unread("nested too deeply")
        if "MATLAB_object_decode" in item.attrs:
            self.with_objects += [trail[0]] * (trail[0] not in self.with_objects)
            return Unread("a MATLAB object")
        if "MATLAB_sparse" in item.attrs:
            return Unread("sparse")
        if isinstance(item, h5py.Group):
            if _attribute(item, "pandas_type") in ("frame", "frame_table"):
                return _data_frame(item)
            members = self._members(item, trail)
            # An array of structures keeps each field as references, with no class of their own.
            if members and all(_is_field_array(item.get(key)) for key in members):
                fields = {k: v if isinstance(v, list) else [v] for k, v in members.items()}
                rows = zip(*fields.values(), strict=True)
                return [dict(zip(fields, row, strict=True)) for row in rows]
            return members
        if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
            return Unread("stored elsewhere")
        if item.attrs.get("MATLAB_empty") or not item.size:
            return Text(()) if _attribute(item, "MATLAB_class") == "char" else _EMPTY
        if h5py.check_dtype(ref=item.dtype) is h5py.Reference and item.size <= MAX_NODES:
            return [self._node(self._file[each], [*trail, ""]) for each in item[()].flat]
        item, path = readable(item), ".".join(filter(None, trail))
        if is_partly_unwritten(item):
            self._source.warn(f"part of {path} was never written, and reads as {item.fillvalue}")
        for key in item.attrs:
            if key not in _PACKING and not _is_own_unit(key):
                self._pass_over(item, key, trail)
        return _dataset(item)

    def _pass_over(self, item: Any, key: str, trail: list[str]) -> None:  # noqa: ANN401
        with contextlib.suppress(OSError, TypeError):  # h5py cannot read every type of attribute
            self._source.unapplied[".".join([*filter(None, trail), key])] = item.attrs[key]


def _is_field_array(item: Any) -> bool:  # noqa: ANN401
    is_references = isinstance(item, h5py.Dataset) and h5py.check_dtype(ref=item.dtype)
    return bool(is_references) and "MATLAB_class" not in item.attrs


def _attribute(item: Any, key: str) -> str:  # noqa: ANN401
    value = item.attrs.get(key, "")
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _dataset(item: Any) -> Entry:  # noqa: ANN401
    if _attribute(item, "MATLAB_class") == "char" and item.ndim == 2:
        return characters(item[()].T) if item.size <= _MAX_CHARACTERS else Text(())
    if item.dtype.names and set(item.dtype.names) not in ({"real", "imag"}, {"r", "i"}):
        fields = {name: _numbers(item, name) for name in item.dtype.names}
        units = _units(item)
        if len(units) != len(fields):
            return fields | {"units": Text(units)} if units else fields
        return fields | {"units": {k: Text((unit,)) for k, unit in zip(fields, units, strict=True)}}
    if item.dtype.kind in "SO":
        texts = np.ravel(item[()]) if item.size <= MAX_COLUMNS else ()
        return Text(tuple(t.decode(errors="replace") for t in texts if isinstance(t, bytes)))
    node = _numbers(item)
    if not isinstance(node, Matrix):
        return node
    node, units = _unpacked(node, item), _units(item)
    if 1 < len(units) == min(node.shape):
        return replace(node, units=units)
    return replace(node, unit=", ".join(units))


def _units(item: Any) -> tuple[str, ...]:  # noqa: ANN401
    """One for the whole, or one for each of its channels."""
    stated = (_texts(item.attrs[key]) for key in item.attrs if _is_own_unit(key))
    return next(filter(any, stated), ())


def _is_own_unit(key: str) -> bool:
    return bool((match := UNIT_KEY.fullmatch(key)) and match[1].lower() in ("", "y", "data"))


def _texts(attribute: Any) -> tuple[str, ...]:  # noqa: ANN401
    texts = (each for each in np.ravel(attribute).tolist() if isinstance(each, bytes | str))
    return tuple(t.decode(errors="replace") if isinstance(t, bytes) else t for t in texts)


def _unpacked(variable: Matrix, item: Any) -> Matrix:  # noqa: ANN401
    """By netCDF's convention, a value is scale_factor·count + add_offset."""
    is_unsigned = item.dtype.kind == "i" and _attribute(item, "_Unsigned").lower() == "true"
    if not (is_unsigned or any(key in item.attrs for key in _PACKING)):
        return variable
    scale, offset, *lost = (np.ravel(item.attrs.get(*each))[0] for each in _PACKING.items())

    def read(rows: slice, columns: slice) -> Array:
        stored = variable.read(rows, columns)
        counts = stored.astype(f"u{stored.itemsize}") if is_unsigned else stored
        return np.where(np.isin(stored, lost), np.nan, counts * float(scale) + float(offset))

    return replace(variable, read=read)


def _numbers(item: Any, field: str | None = None) -> Entry:  # noqa: ANN401
    """A dataset or one field of it, with its dimensions reversed as MATLAB shows them."""
    dtype = item.dtype[field] if field else item.dtype
    if dtype.base.kind not in "biuf":
        return Text(()) if dtype.base.kind in "SO" else Unread("complex")
    if not item.shape:
        return Matrix.of(np.asarray(values_in(item, ())[field or ()]))
    if field and item.ndim == 1 and dtype.ndim <= 1:
        width = math.prod(dtype.shape)
        return Matrix(
            (len(item), width), lambda r, c: values_in(item, (r,))[field].reshape(-1, width)[:, c]
        )
    long = [axis for axis, size in enumerate(item.shape) if size > 1]
    if len(long) > 2 or dtype.ndim:
        return Unread("more than two dimensions")
    axes = list(range(item.ndim)) if item.ndim <= 2 else long or [0]

    def read(rows: slice, columns: slice) -> Array:
        cuts = dict(zip(axes[::-1], (rows, columns), strict=False))
        values = values_in(item, tuple(cuts.get(axis, slice(1)) for axis in range(item.ndim)))
        values = values.squeeze(tuple(set(range(item.ndim)).difference(axes)))
        values = values[field] if field else values
        return np.asarray(values.T if len(axes) == 2 else values[:, None])

    sizes = [*(item.shape[axis] for axis in axes[::-1]), 1]
    return Matrix((sizes[0], sizes[1]), read)


def _data_frame(group: Any) -> Entry:  # noqa: ANN401
    """pandas' `to_hdf`, which Typhoon HIL uses. `read_hdf` would run code that a file holds."""
    blocks: list[tuple[list[str], Entry, str]] = []
    if "table" in group:
        table = readable(group["table"])
        order = _plain_data(group.attrs["non_index_axes"])[0][1]
        for field in _plain_data(group.attrs["values_cols"]):
            names = _plain_data(table.attrs[f"{field}_kind"])
            is_coded = _attribute(table, f"{field}_meta") == "category"
            node = Unread("the codes of categories") if is_coded else _numbers(table, field)
            blocks.append((names, node, _attribute(table, f"{field}_dtype")))
        has_index = "index" in table.dtype.names
        index = _numbers(table, "index") if has_index else Text(())
        index_kind = _attribute(table, "index_kind")
    elif "axis0" in group and "axis1" in group:
        order = _labels(group["axis0"])
        for number in range(group.attrs["nblocks"]):
            values = readable(group[f"block{number}_values"])
            node = _numbers(values)
            node = node.turned() if isinstance(node, Matrix) else node
            kind = _attribute(values, "value_type")
            blocks.append((_labels(group[f"block{number}_items"]), node, kind))
        index, index_kind = _numbers(readable(group["axis1"])), _attribute(group["axis1"], "kind")
    else:
        return Unread("a DataFrame with several levels")
    columns = {
        name: _column(node, place, str(name), kind)
        for names, node, kind in blocks
        for place, name in enumerate(names)
    }
    fields = {str(name): columns[name] for name in order}
    if index_kind.startswith(("float", "timedelta", "datetime")) and not any(
        map(is_time_name, fields)
    ):
        return {"time": _column(index, 0, "time", index_kind)} | fields
    return fields


def _column(block: Entry, place: int, label: str, kind: str) -> Entry:
    """One column of a block. Times are whole counts of the unit that `kind` names, or of ns."""
    if not isinstance(block, Matrix):
        return block
    is_clock = kind.startswith(("timedelta", "datetime"))
    unit = kind.partition("[")[2].partition("]")[0].partition(",")[0]
    per_second = TICKS_PER_SECOND.get(unit, 10**9) if is_clock else 1

    def read(rows: slice, _: slice) -> Array:
        return np.asarray(block.read(rows, slice(place, place + 1)) / per_second)

    return Matrix((block.shape[0], 1), read, "s" if is_clock else "", label)


def _labels(dataset: Any) -> list[str]:  # noqa: ANN401
    return [
        each.decode() if isinstance(each, bytes) else str(each) for each in readable(dataset)[()]
    ]


class _PlainUnpickler(pickle.Unpickler):
    """Reads lists, texts and numbers, and refuses whatever would import or call something."""

    def find_class(self, module: str, name: str) -> Any:  # noqa: ANN401
        raise pickle.UnpicklingError(f"its column names hold a {module}.{name}")


def _plain_data(pickled: bytes) -> Any:  # noqa: ANN401
    return _PlainUnpickler(io.BytesIO(pickled), encoding="utf-8").load()
