"""COMTRADE: a .cfg with its .dat, or one .cff. The samples are read here, so as to stream them."""

import contextlib
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.recordings.readers.dates import clock_time_s
from orchestrator.plants.recordings.readers.source import (
    Column,
    Source,
    Tables,
    check_width,
    chunk_rows,
    sibling,
)
from orchestrator.plants.recordings.readers.text.lines import decode, note_code_page, read_lines
from orchestrator.results.export.comtrade import OUR_DEVICE, record_type
from orchestrator.signals import Array

MAX_CONFIGURATION_BYTES = 2**23
_ANALOG_TYPES = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
_MISSING = {"ASCII": 99999, "BINARY": -(2**15), "BINARY32": -(2**31), "FLOAT32": np.nan}
_MISSING_1991 = {"ASCII": 999999, "BINARY": -1}
_MISSING_STAMP = 2**32 - 1
_PADDING = b"\r\n\x1a"  # DOS fills a file's last block with its end-of-file mark
# The start, the trigger, and the data type that follows them.
_DATES = re.compile(r"(?im)^(.*)\n(.*)\n(?=\s*(ASCII|BINARY|BINARY32|FLOAT32)\s*$)")


def configuration_of(path: Path) -> Path | None:
    """The .cfg that describes this .dat."""
    return sibling(path, f"{path.stem}.cfg") if path.suffix.lower() == ".dat" else None


class ComtradeSource(Source):
    """Its columns are the analog channels, the status channels and the time."""

    format = "COMTRADE"

    def open(self, stack: contextlib.ExitStack) -> None:
        from comtrade import Cfg

        text, encoding = decode(self, self._find_parts())
        text = text.replace("\x1a", "").strip()
        if counts := re.match(r".*\n.*?,\s*(\d+)\s*A\s*,\s*(\d+)\s*D", text, re.IGNORECASE):
            check_width(self.path, int(counts[1]) + int(counts[2]))
        else:
            raise self.error("its second line must count the channels, such as 8,4A,4D")
        is_1991 = text.partition("\n")[0].count(",") < 2
        for line in text.split("\n")[2 : 2 + int(counts[1])]:
            fields = line.rstrip(", \t").split(",")
            most = 10 if is_1991 and fields[-1].strip().upper() not in ("P", "S") else 13
            if len(fields) > most:  # as from decimal commas; the library would shift them
                raise self.error(f"a channel has more than {most} fields: {line[:80]}")
        # With a year that it does not know, the library would skip the time stamps' multiplier.
        text = re.sub(r"\A([^,\n]*,[^,\n]*,) *(?!1991|2001|2013)\d{4}", r"\g<1>1999", text)
        self._cfg = cfg = Cfg(ignore_warnings=True)
        text, (start_s, trigger_s) = _without_dates(text)
        cfg.read(text)
        self._type = cfg.ft.upper()
        if self._type not in _MISSING:
            raise self.error(f"its data type is {cfg.ft!r}, not one of {', '.join(_MISSING)}")
        self.columns = [Column.titled(each.name, each.uu) for each in cfg.analog_channels]
        self.columns += [Column.titled(each.name) for each in cfg.status_channels]
        self.columns.append(Column.titled("time", "s"))
        note_code_page(self, encoding)
        self._start_s = 0.0
        rate_hz = cfg.sample_rates[0][0] if cfg.sample_rates else 0
        if cfg.rec_dev_id == OUR_DEVICE and rate_hz > 0 and None not in (start_s, trigger_s):
            # Our exports put the trigger at time 0, and the format rounds to a microsecond.
            self._start_s = (start_s or 0) - (trigger_s or 0)
            if abs(off_s := math.remainder(self._start_s, 1 / rate_hz)) <= 5e-7:
                self._start_s -= off_s
        else:
            self.epoch_s = start_s
        for each in cfg.analog_channels:
            if each.pors.upper() == "S" and each.primary != each.secondary:
                ratio = f"{each.primary:g}:{each.secondary:g}"
                self.warn(f"it has secondary values at {ratio}; give a scale in [channels]")
        skews_us = [each.skew for each in cfg.analog_channels]
        if any(skews_us):
            self.warn(
                f"its channels' skews, from {min(skews_us):g} to {max(skews_us):g} µs, are not "
                "applied; `mmc-hil calibrate` finds what matters of them"
            )

    def read(self, positions: Sequence[int]) -> Tables:
        cfg, rows, last_index = self._cfg, 0, -1
        analog = slice(2, 2 + cfg.analog_count)
        scale = np.array([each.a for each in cfg.analog_channels])
        offset = np.array([each.b for each in cfg.analog_channels])
        records = self._text_records() if self._type == "ASCII" else self._binary_records()
        with contextlib.closing(records):
            for table in records:
                raw = table[:, analog]
                table[:, analog] = np.where(self._lost(raw), np.nan, raw) * scale + offset
                numbers = np.where(np.isfinite(table[:, 0]), table[:, 0], np.nan)
                if not rows:
                    first_number, numbered = numbers[0], numbers.any()  # some recorders write 0
                index = (
                    numbers - first_number
                    if numbered
                    else rows + np.arange(len(table), dtype=float)
                )
                if not (np.diff(index, prepend=last_index) > 0).all():
                    raise self.error(
                        "its records' numbers do not count up: it is damaged, or its channel "
                        "counts and data type do not fit its samples"
                    )
                rows, last_index = rows + len(table), index[-1]
                times = self._times(index, table[:, 1])
                yield np.column_stack([table[:, 2:], times])[:, positions]
        if cfg.sample_rates and rows != cfg.sample_rates[-1][1]:
            self.warn(f"it declares {cfg.sample_rates[-1][1]} samples, but has {rows}")

    def _lost(self, raw: Table) -> Array:
        """Recorders mix the revisions, so the other one's mark counts where it is no reading."""
        is_1991, mark = self._cfg.rev_year == "1991", _MISSING[self._type]
        old_mark = _MISSING_1991.get(self._type, mark)
        if self._type == "ASCII":
            own, other = (old_mark, mark) if is_1991 else (mark, old_mark)
            greatest = np.array([each.cmax for each in self._cfg.analog_channels])
            return np.asarray((raw == own) | ((raw == other) & (raw >= greatest)))
        if is_1991 and self._type == "BINARY" and (raw == old_mark).any():
            self.warn("the 1991 revision marks a lost value as −1, so each −1 is left out")
            return np.isin(raw, (mark, old_mark))
        return np.asarray(raw == mark)

    def _find_parts(self) -> bytes:
        """Note where the samples are, and return the configuration."""
        combined = self.path.suffix.lower() == ".cff"
        configuration = configuration_of(self.path)
        with (configuration or self.path).open("rb") as file:
            raw = file.read(MAX_CONFIGURATION_BYTES)
        self._data, self._data_start = self.path, 0
        if combined:
            heading = rb"---\s*file type:\s*%s[^\n]*\n"
            part = re.search(rb"(?is)" + heading % b"CFG" + rb"(.*?)---\s*file type:", raw)
            data = re.search(rb"(?i)" + heading % b"DAT", raw)
            if not (part and data):
                raise self.error("it lacks its CFG or its DAT section")
            raw, self._data_start = part[1], data.end()
        elif len(raw) == MAX_CONFIGURATION_BYTES:
            raise self.error(f"it is past the limit of {MAX_CONFIGURATION_BYTES >> 20} MiB")
        elif configuration is None:
            if (found := sibling(self.path, f"{self.path.stem}.dat")) is None:
                raise self.error(f"its samples, {self.path.with_suffix('.dat').name}, are missing")
            self._data = found
        return raw

    def _times(self, index: Table, stamps: Table) -> Table:
        cfg = self._cfg
        if not cfg.sample_rates or min(rate for rate, _ in cfg.sample_rates) <= 0:
            stamps = np.where(stamps == _MISSING_STAMP, np.nan, stamps)
            return np.asarray(stamps * cfg.time_base * cfg.timemult)
        rates, ends = np.transpose(cfg.sample_rates)
        ends[-1] = max(ends[-1], index[-1] + 1)
        rows = np.concatenate([[0], ends - 1])
        times = np.concatenate([[0], np.cumsum(np.diff(rows) / rates)])
        return np.asarray(self._start_s + np.interp(index, rows, times))

    def _binary_records(self) -> Tables:
        cfg = self._cfg
        kind = record_type(_ANALOG_TYPES[self._type], cfg.analog_count, cfg.status_count)
        with self._data.open("rb") as file:
            file.seek(self._data_start)
            size = kind.itemsize
            while raw := file.read(size * chunk_rows(len(self.columns))):
                count, spare = divmod(len(raw), size)
                while count and not raw[(count - 1) * size : count * size].strip(_PADDING):
                    count -= 1
                if spare and raw[-spare:].strip(_PADDING + b"\0"):
                    self.warn("its last record is cut off and was left out")
                records: Any = np.frombuffer(raw, kind, count)
                bits = np.unpackbits(records["status"], axis=1, bitorder="little")
                parts = [records[name] for name in ("number", "stamp", "analog")]
                if count:
                    yield np.column_stack([*parts, bits[:, : cfg.status_count]]).astype(np.float64)

    def _text_records(self) -> Tables:
        width = 2 + self._cfg.analog_count + self._cfg.status_count
        with contextlib.closing(read_lines(self._data, None, self._data_start)) as chunks:
            for chunk in chunks:
                rows = []
                for number, line in enumerate(chunk.lines, chunk.first):
                    if not line.strip(", \t\x1a"):
                        continue
                    try:
                        rows.append(_text_record(line, width))
                    except ValueError as error:
                        if not chunk.unfinished:
                            raise self.error(f"line {number} of its samples: {error}") from None
                        self.warn("its last record is cut off and was left out")
                if rows:
                    yield np.array(rows)


def _without_dates(text: str) -> tuple[str, list[float | None]]:
    """Take out the start and the trigger, since the library refuses many recorders' dates.

    Only their count of decimals stays, since nine of them put the time stamps in nanoseconds.
    """
    if not (match := _DATES.search(text)):
        return text, [None, None]
    month_first = text.partition("\n")[0].count(",") < 2  # as in the 1991 revision
    dates = [re.sub(r"\s*,\s*", " ", line.strip(), count=1) for line in match.groups()[:2]]
    decimals = ("0" * (9 if re.search(r"\.\d{7,}$", date) else 6) for date in dates)
    plain = "".join(f"01/01/2000,00:00:00.{each}\n" for each in decimals)
    times_s = [clock_time_s(date, month_first=month_first) for date in dates]
    return text[: match.start()] + plain + text[match.end() :], times_s


def _text_record(line: str, width: int) -> list[float]:
    cells = [cell.strip() for cell in line.rstrip("\x1a").split(",")]
    if len(cells) < width or any(cells[width:]):
        raise ValueError(f"it has {len(cells)} values, not {width}")
    return [float(cell or "nan") for cell in cells[:width]]
