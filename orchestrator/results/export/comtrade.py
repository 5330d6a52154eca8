"""A run as a COMTRADE record of the 2013 revision, with 32-bit binary samples."""

import datetime
import math
import re
from typing import BinaryIO

import numpy as np

from orchestrator.results.export.writers import RunColumns
from orchestrator.signals import as_floats
from plant_models.errors import InputError

OUR_DEVICE = "mmc-hil"
_MAX_RAW = 2**31 - 1
_MAX_COUNT = 2**32 - 2
_TRIGGER = datetime.datetime(1970, 1, 1)  # time 0; a run has no date of its own


def record_type(analog_type: str, analogs: int, statuses: int) -> np.dtype[np.void]:
    words = (statuses + 15) // 16
    fields = [("analog", analog_type, (analogs,)), ("status", "u1", (2 * words,))]
    return np.dtype([("number", "<u4"), ("stamp", "<u4"), *fields])


def write_cfg_and_dat(columns: RunColumns, cfg: BinaryIO, dat: BinaryIO) -> None:
    record = _Record(columns)
    cfg.write(record.configuration())
    record.write_samples(dat)


def write_cff(columns: RunColumns, cff: BinaryIO) -> None:
    record = _Record(columns)
    cff.write(b"--- file type: CFG ---\r\n" + record.configuration())
    cff.write(b"--- file type: INF ---\r\n\r\n--- file type: HDR ---\r\n\r\n")
    cff.write(b"--- file type: DAT BINARY32: %d ---\r\n" % record.sample_bytes)
    record.write_samples(cff)


class _Record:
    """Gates are status channels. Those cannot be missing, so a gate with a lost value is analog."""

    def __init__(self, columns: RunColumns) -> None:
        self._columns, self._run = columns, columns.run
        self._kept = self._run.kept[-1]  # the format has one start and no gaps
        if len(self._kept) > _MAX_COUNT:
            raise InputError(f"COMTRADE holds {_MAX_COUNT} samples at most; use Parquet")
        peaks, whole = np.zeros(len(columns.names)), np.ones(len(columns.names), bool)
        for chunk in columns.chunks([self._kept]):
            table = np.column_stack(list(map(as_floats, chunk)))
            known = np.isfinite(table)
            peaks = np.maximum(peaks, np.abs(table).max(axis=0, initial=0, where=known))
            whole &= known.all(axis=0)
        channels = range(1, len(columns.names))  # all but the time
        self._status = [k for k in channels if columns.dtypes[k].kind == "i" and whole[k]]
        self._analog = sorted(set(channels) - set(self._status))
        self._peaks = peaks[self._analog]
        # Powers of two keep 0 and 1 exact.
        self._scales = 2.0 ** (np.frexp(self._peaks)[1] - 30)
        self._record = record_type("<i4", len(self._analog), len(self._status))
        self.sample_bytes = self._record.itemsize * len(self._kept)
        self._step_us = 1e6 / self._run.scenario.sample_hz
        span_us = self._step_us * len(self._kept)
        self._tick_us = 10.0 ** max(0, math.ceil(math.log10(span_us / _MAX_COUNT)))

    def configuration(self) -> bytes:
        scenario, names, units = (
            self._run.scenario,
            self._columns.plain_names(),
            self._columns.units,
        )
        analogs, statuses = len(self._analog), len(self._status)
        # No comma or line end to break the format, and no start that a spreadsheet would run.
        station = re.sub(r"[^\w .-]", "_", scenario.name).lstrip(" .-")[:64]
        lines = [f"{station},{OUR_DEVICE},2013", f"{analogs + statuses},{analogs}A,{statuses}D"]
        for place, k in enumerate(self._analog):
            scale = float(self._scales[place])
            limit = math.ceil(self._peaks[place] / scale) or 1
            unit = units[k] or "NONE"
            lines.append(f"{place + 1},{names[k]},,,{unit},{scale!r},0,0,{-limit},{limit},1,1,P")
        lines += [f"{place + 1},{names[k]},,,0" for place, k in enumerate(self._status)]
        try:
            start = _TRIGGER + datetime.timedelta(seconds=self._run.clock.time_s(self._kept.start))
        except OverflowError:
            raise InputError("the run's times are beyond COMTRADE's dates; use Parquet") from None
        lines += [repr(scenario.modulation.output_hz), "1"]
        lines += [f"{scenario.sample_hz!r},{len(self._kept)}"]
        lines += [f"{each:%d/%m/%Y,%H:%M:%S.%f}" for each in (start, _TRIGGER)]
        lines += ["BINARY32", f"{self._tick_us:g}", "0,0", "F,3"]  # F,3: no clock was locked to UTC
        return "".join(line + "\r\n" for line in lines).encode()

    def write_samples(self, file: BinaryIO) -> None:
        done = 0
        for chunk in self._columns.chunks([self._kept]):
            index = np.arange(done, done + len(chunk[0]))
            records = np.zeros(len(index), self._record)
            records["number"] = index + 1
            records["stamp"] = np.rint(index * self._step_us / self._tick_us)
            values = np.column_stack([as_floats(chunk[k]) for k in self._analog])
            raw = np.rint(values / self._scales)
            records["analog"] = np.where(np.isfinite(raw), raw, -_MAX_RAW - 1)
            if self._status:
                gates = np.column_stack([chunk[k] for k in self._status])
                packed = np.packbits(gates, axis=1, bitorder="little")
                records["status"][:, : packed.shape[1]] = packed
            file.write(records.tobytes())
            done += len(index)
