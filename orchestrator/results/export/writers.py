"""A run's columns, written a block at a time as CSV, Parquet or MAT."""

import csv
import gzip
import io
import re
import struct
from collections import Counter
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from estimator_node.estimators.base import UNKNOWN_GATE
from orchestrator.results.folder import RunFolder
from orchestrator.scenario.loading import scenario_text
from orchestrator.signals import Array, Block, as_floats, named_columns
from plant_models.errors import InputError

MAX_MAT_SAMPLES = 2**28 - 64  # a variable of version 5 holds 2 GiB
_MAX_NAME = 63  # in MATLAB; COMTRADE allows 64
_CHUNK_VALUES = 2**21


class RunColumns:
    """`time`, the signals, and the results of the first estimator or of every one."""

    def __init__(self, run: RunFolder, *, every_estimator: bool = False) -> None:
        self.run, self._every_estimator = run, every_estimator
        last = list(self._named(run.read(-1)))
        self.names = [name for name, _, _ in last]
        self.units = [unit for _, unit, _ in last]
        self.dtypes = [values.dtype for _, _, values in last]

    def plain_names(self) -> list[str]:
        """The names in letters, digits and underscores alone, since an estimator's may be any."""
        names = [re.sub(r"\W", "_", name, flags=re.ASCII)[:_MAX_NAME] for name in self.names]
        if alike := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"two estimators' columns would both be {alike[0]}; use Parquet")
        return names

    def chunks(self, stretches: list[range] | None = None) -> Iterator[list[Array]]:
        """Every column, some thousands of samples at a time; by default, of all that was kept."""
        most = max(1, _CHUNK_VALUES // len(self.names))
        for stretch in stretches or self.run.kept:
            for start in stretch[::most]:
                block = self.run.read(start, min(start + most, stretch.stop))
                yield [values for _, _, values in self._named(block)]

    def _named(self, block: Block) -> Iterator[tuple[str, str, Array]]:
        run = self.run
        yield "time", "s", run.times(block)
        yield from named_columns(
            block, run.scenario.converter, run.arms, every_estimator=self._every_estimator
        )


def write_csv(columns: RunColumns, file: BinaryIO | io.BufferedIOBase) -> None:
    """Each number has the fewest digits that read back exactly; a lost one is an empty cell."""
    import pyarrow.csv

    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(columns.names)
    file.write(header.getvalue().encode())
    options = pyarrow.csv.WriteOptions(include_header=False)
    for table in _arrow_tables(columns, _arrow_schema(columns)):
        pyarrow.csv.write_csv(table, file, options)


def write_csv_gz(columns: RunColumns, file: BinaryIO) -> None:
    with gzip.GzipFile("", "wb", compresslevel=3, fileobj=file, mtime=0) as packed:
        write_csv(columns, packed)


def write_parquet(columns: RunColumns, file: BinaryIO) -> None:
    import pyarrow.parquet

    schema = _arrow_schema(columns)
    schema = schema.with_metadata({"scenario": scenario_text(columns.run.scenario)})
    gates = [field.name for field in schema if field.type == "int8"]
    with pyarrow.parquet.ParquetWriter(file, schema, use_dictionary=gates) as writer:
        for table in _arrow_tables(columns, schema):
            writer.write_table(table)


def _arrow_schema(columns: RunColumns) -> Any:  # noqa: ANN401
    import pyarrow

    return pyarrow.schema(
        pyarrow.field(name, pyarrow.from_numpy_dtype(dtype), metadata={"unit": unit})
        for name, unit, dtype in zip(columns.names, columns.units, columns.dtypes, strict=True)
    )


def _arrow_tables(columns: RunColumns, schema: Any) -> Iterator[Any]:  # noqa: ANN401
    import pyarrow

    for chunk in columns.chunks():
        lost = (
            each == UNKNOWN_GATE if each.dtype.kind == "i" else np.isnan(each) for each in chunk
        )
        arrays = [pyarrow.array(each, mask=mask) for each, mask in zip(chunk, lost, strict=True)]
        yield pyarrow.Table.from_arrays(arrays, schema=schema)


def write_mat(columns: RunColumns, file: BinaryIO) -> None:
    """Version 5, a column vector of doubles each. Laying it out first lets it be streamed."""
    samples = sum(map(len, columns.run.kept))
    if samples > MAX_MAT_SAMPLES:
        raise InputError(f"a MAT file holds {MAX_MAT_SAMPLES} samples at most; use Parquet")
    file.write(b"MATLAB 5.0 MAT-file, written by mmc-hil".ljust(116) + bytes(8) + b"\0\1IM")
    starts = []
    for name in columns.plain_names():
        file.write(_mat_heading(name.encode(), samples))
        starts.append(file.tell())
        file.seek(8 * samples, io.SEEK_CUR)
    done = 0
    for chunk in columns.chunks():
        for start, values in zip(starts, chunk, strict=True):
            file.seek(start + 8 * done)
            file.write(as_floats(values).astype("<f8").tobytes())
        done += len(chunk[0])


def _mat_heading(name: bytes, samples: int) -> bytes:
    """All of a variable but its values. Each element starts with its type and its size."""
    int8, int32, uint32, double, matrix, double_class = 1, 5, 6, 9, 14, 6
    heading = struct.pack("<4I", uint32, 8, double_class, 0)
    heading += struct.pack("<4I", int32, 8, samples, 1)
    heading += struct.pack("<2I", int8, len(name)) + name + bytes(-len(name) % 8)
    heading += struct.pack("<2I", double, 8 * samples)
    return struct.pack("<2I", matrix, len(heading) + 8 * samples) + heading
