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


class ParquetSource(Source):
    """Columns of numbers, booleans and times, read a row group at a time."""

    format = "Parquet"

    def open(self, stack: contextlib.ExitStack) -> None:
        import pyarrow.parquet

        schema = pyarrow.parquet.read_schema(self.path)
        self._fields = list(schema)
        attributes = json.loads((schema.metadata or {}).get(b"PANDAS_ATTRS", "{}"))
        self.columns = [Column.titled(each.name, _unit(each, attributes)) for each in schema]
        if not any(is_time_name(each.bare) for each in self.columns):
            for k, field in enumerate(self._fields):
                # pandas writes its index last, and under this name if it has none.
                is_index = field.name == "__index_level_0__" and str(field.type) == "double"
                if is_index or _is_clock(field.type):
                    self.columns[k] = replace(self.columns[k], bare="time")
                    break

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


def _unit(field: Any, attributes: dict[str, Any]) -> str:  # noqa: ANN401
    """From the field's metadata, or from a table of units among a DataFrame's attributes."""
    own = {k.lower(): v.decode(errors="replace") for k, v in (field.metadata or {}).items()}
    tables = [v for k, v in attributes.items() if k.lower() in ("unit", "units")]
    stated = [own.get(b"unit"), own.get(b"units")]
    stated += [each.get(field.name) for each in tables if isinstance(each, dict)]
    return "s" if _is_clock(field.type) else str(next(filter(None, stated), ""))


def _floats(column: Any) -> Table:  # noqa: ANN401
    per_second = 1
    if _is_clock(column.type):
        column, per_second = column.cast("int64"), TICKS_PER_SECOND[column.type.unit]
    return np.asarray(
        column.cast("float64", safe=False).to_numpy(zero_copy_only=False) / per_second
    )
