"""Parquet files."""

import contextlib
import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.recordings.readers.source import Column, Source, Tables, chunk_rows
from orchestrator.plants.recordings.readers.units import TICKS_PER_SECOND, is_time_name

_UNIT_KEYS = ("unit", "units")


class ParquetSource(Source):
    """Columns of numbers, booleans and times, read a row group at a time."""

    format = "Parquet"

    def open(self, stack: contextlib.ExitStack) -> None:
        import pyarrow.parquet

        schema = pyarrow.parquet.read_schema(self.path)
        self._fields = list(schema)
        stated = _metadata(schema)
        stated |= stated.pop("PANDAS_ATTRS", {})
        units: dict[str, object] = {}
        for key, value in stated.items():
            if key.lower() in _UNIT_KEYS and isinstance(value, dict):
                units |= value
            else:
                self.unapplied[key] = value
        self.columns = [Column.titled(each.name, self._unit(each, units)) for each in schema]
        if not any(is_time_name(each.bare) for each in self.columns):
            for k, field in enumerate(self._fields):
                # pandas writes its index last, and under this name if it has none.
                is_index = field.name == "__index_level_0__" and str(field.type) == "double"
                if is_index or _is_clock(field.type):
                    self.columns[k] = replace(self.columns[k], bare="time")
                    break

    def _unit(self, field: Any, units: dict[str, object]) -> str:  # noqa: ANN401
        """From the field's own metadata, or else from the file's table of units."""
        unit = units.get(field.name)
        for key, value in _metadata(field).items():
            if key.lower() in _UNIT_KEYS:
                unit = value or unit
            else:
                self.unapplied[f"{field.name}.{key}"] = value
        return "s" if _is_clock(field.type) else str(unit or "")

    def numeric(self) -> list[int]:
        from pyarrow import types

        tests = (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal, _is_clock)
        return [k for k, field in enumerate(self._fields) if any(is_(field.type) for is_ in tests)]

    def read(self, positions: Sequence[int]) -> Tables:
        import pyarrow.parquet

        for position in set(positions) - set(self.numeric()):
            field = self._fields[position]
            raise self.error(f"{field.name} holds {field.type}, not numbers")
        names = {self._fields[k].name for k in positions}
        # Asking by name gives every column of that name.
        read = [k for k, field in enumerate(self._fields) if field.name in names]
        with (
            pyarrow.parquet.ParquetFile(
                self.path, pre_buffer=False, buffer_size=2**16, page_checksum_verification=True
            ) as file,
        ):
            wanted = [self._fields[k].name for k in read] if len(read) == len(names) else None
            places = {k: place if wanted else k for place, k in enumerate(read)}
            for batch in file.iter_batches(
                chunk_rows(len(read)), columns=wanted, use_threads=False
            ):
                if len(batch):
                    yield np.column_stack([_floats(batch.column(places[k])) for k in positions])


def _is_clock(kind: Any) -> bool:  # noqa: ANN401
    from pyarrow import types

    return bool(types.is_timestamp(kind) or types.is_duration(kind) or types.is_time64(kind))


def _metadata(owner: Any) -> dict[str, Any]:  # noqa: ANN401
    """Of a schema or a field. Values are texts, and often JSON."""
    found = {}
    for key, value in (owner.metadata or {}).items():
        name = key.decode(errors="replace")
        try:
            found[name] = json.loads(value)
        except ValueError:
            found[name] = value.decode(errors="replace")
    return found


def _floats(column: Any) -> Table:  # noqa: ANN401
    per_second = 1
    if _is_clock(column.type):
        column, per_second = column.cast("int64"), TICKS_PER_SECOND[column.type.unit]
    return np.asarray(
        column.cast("float64", safe=False).to_numpy(zero_copy_only=False) / per_second
    )
