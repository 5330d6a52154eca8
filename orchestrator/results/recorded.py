"""What a run folder holds, read as it is. Nothing here judges it."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from estimator_node.protocol.payloads import estimate_key
from orchestrator.results import layout
from orchestrator.results.arrays import ArrayReader, open_array
from orchestrator.results.segments import SegmentReader, Segments
from orchestrator.scenario.model import Scenario
from orchestrator.scenario.rig_keys import OWN_EMULATOR
from orchestrator.signals import ESTIMATES, Array, Block, CoupledOutputs, Estimates, padded
from plant_models.clock import Clock
from plant_models.errors import InputError
from plant_models.signals import REQUIRED_SIGNALS, SIGNALS

_BLOCK_VALUES = 2**17  # samples × modules read at a time
_TIMING_ROWS = 100_000
_NAMED_SPANS = 5


class RecordedRun:
    """A run's samples, alarms and timing. They stay on disk until they are read."""

    def __init__(self, path: Path, scenario: Scenario, summary: Mapping[str, Any]) -> None:
        """Of `summary` it needs only what is known when a run starts."""
        self.path, self.scenario = path, scenario
        self.arms: tuple[str, ...] = tuple(summary["arms"])
        self.origin: float = summary["origin"]
        self.clock = Clock(scenario.sample_hz, self.origin)
        self.simulated = summary.get("plant") in (None, OWN_EMULATOR)
        """Whether the plant was our own FMU."""
        self.estimates_every: int = summary.get("estimates_every", 1)
        """Only the last of each so many samples has estimates. The others' read as NaN."""
        self._segment_samples: int | None = summary.get("segment_samples")
        self.segments = Segments(path, self._segment_samples) if self._segment_samples else None
        """`None` unless the run deleted its old samples as it went."""
        self._signals = self._open({name: layout.signal_key(name) for name in SIGNALS})
        self._estimates = {
            name: self._open(
                {quantity: estimate_key(place, quantity) for quantity in ESTIMATES},
                self.estimates_every,
            )
            for place, name in enumerate(scenario.estimator.names)
        }
        self._coupled = self._open_coupled()
        whole = self._signals.keys() >= set(REQUIRED_SIGNALS)
        self.samples = min(reader.rows for reader in self._signals.values()) if whole else 0
        """How many the run took, whether or not they were kept."""
        spans = list(self.segments.spans(self.samples)) if self.segments else []
        self.kept = spans or [range(self.samples)]
        """The stretches of samples that are on disk, in order. The last one ends the run."""

    @property
    def estimated_samples(self) -> int:
        """How many samples the node answered. Estimates after them read as NaN."""
        groups = self._estimates.values()
        if not all("voltage_v" in readers for readers in groups):
            return 0
        rows = min(each.rows for readers in groups for each in readers.values())
        # It answered up to the sample that would have brought the next row.
        return min(self.samples, (rows + 1) * self.estimates_every - 1) if rows else 0

    def last_estimated(self, stop: int | None = None) -> Block:
        """The last sample before `stop` that has estimates; no sample if there is none."""
        stop = self.estimated_samples if stop is None else min(stop, self.estimated_samples)
        stop -= stop % self.estimates_every
        kept = any(stop - 1 in span for span in self.kept)
        return self.read(stop - kept, stop)

    def read(self, start: int = 0, stop: int | None = None) -> Block:
        """The samples from `start` up to `stop`, counted as a slice counts.

        Where old samples were deleted, `read()` and `read(-n)` give no more than the last stretch
        that was kept. Any other request for deleted samples is refused.
        """
        to_the_end = start <= 0 and stop is None
        start, stop = self._bounds(start, stop)
        start = max(start, self.kept[-1].start) if to_the_end else start
        stop = max(start, stop)
        if start < stop and not any(start in span and stop <= span.stop for span in self.kept):
            spans = [f"{span.start} to {span.stop}" for span in self.kept]
            raise InputError(
                f"{self.path}: samples {start} to {stop} were not all kept (storage.keep_s); "
                f"the latest stretches that it has are {', '.join(spans[-_NAMED_SPANS:])}"
            )
        signals: dict[str, Any] = {
            name: np.empty((0, *self._shape(name)), SIGNALS[name].dtype)
            for name in REQUIRED_SIGNALS
        }
        signals |= {name: reader.read(start, stop) for name, reader in self._signals.items()}

        def estimated(reader: ArrayReader | SegmentReader) -> Array:
            every = self.estimates_every
            return padded(reader.read(start // every, stop // every), start, stop - start, every)

        estimates = {
            name: Estimates(**{key: estimated(reader) for key, reader in readers.items()})
            for name, readers in self._estimates.items()
            if "voltage_v" in readers
        }
        if self._coupled:
            units, outputs = self._coupled
            values = outputs.read(start, stop)
            signals["coupled"] = CoupledOutputs(tuple(units), tuple(units.values()), values)
        return Block(first=start, estimates=estimates, **signals)

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[Block]:
        """The same, a few megabytes at a time. It passes over samples that were not kept."""
        size = _BLOCK_VALUES // (len(self.arms) * self.scenario.converter.modules)
        for span in self.kept_within(start, stop):
            for first in span[::size]:
                yield self.read(first, min(first + size, span.stop))

    def kept_within(self, start: int = 0, stop: int | None = None) -> list[range]:
        """The parts of `kept` from `start` up to `stop`."""
        start, stop = self._bounds(start, stop)
        spans = (range(max(span.start, start), min(span.stop, stop)) for span in self.kept)
        return [span for span in spans if span]

    def times(self, block: Block) -> Array:
        """The time of each sample of `block`, in seconds."""
        return self.clock.time_s(np.arange(block.first, block.first + len(block)))

    def alarms(self) -> Iterator[dict[str, Any]]:
        """Every alarm that was raised or cleared, in order."""
        return self._lines(layout.ALARMS)

    def inputs(self) -> Iterator[dict[str, Any]]:
        """The module `values` that a script set, each with its `time_s`."""
        return self._lines(layout.INPUTS)

    def timing(self, start: int = 0) -> Iterator[Array]:
        """Rows of first sample, length, latency and computing time, for blocks from `start` on."""
        numbers: list[int | None] = [None]
        if self.segments and self._segment_samples:
            numbers = [n for n in self.segments.numbers if n >= start // self._segment_samples]
        for number in numbers:
            if reader := open_array(layout.array_path(self.path, layout.TIMING, number)):
                for first in range(0, reader.rows, _TIMING_ROWS):
                    rows = reader.read(first, min(first + _TIMING_ROWS, reader.rows))
                    if len(rows := rows[rows[:, 0] >= start]):
                        yield rows

    def _bounds(self, start: int, stop: int | None) -> tuple[int, int]:
        try:
            return slice(start, stop).indices(self.samples)[:2]
        except TypeError:
            raise InputError(
                f"start and stop count samples, not seconds, so {start!r} and {stop!r} must be "
                f"whole numbers; a second has {self.scenario.sample_hz:g} samples"
            ) from None

    def _lines(self, name: str) -> Iterator[dict[str, Any]]:
        path = self.path / name
        if path.is_file():
            with path.open("rb") as lines:
                try:  # a run that was killed may have left half of a line
                    yield from (json.loads(line) for line in lines if line.endswith(b"\n"))
                except ValueError as error:
                    raise InputError(f"{path}: it is damaged: {error}") from error

    def _shape(self, name: str) -> tuple[int, ...]:
        converter, groups = self.scenario.converter, self.scenario.voltage_groups
        return (SIGNALS | ESTIMATES)[name].shape(converter, self.arms, groups)

    def _reader(self, key: str, every: int = 1) -> ArrayReader | SegmentReader | None:
        path = layout.array_path(self.path, key)
        return self.segments.open(key, every) if self.segments else open_array(path)

    def _open_coupled(self) -> tuple[dict[str, str], ArrayReader | SegmentReader] | None:
        """The coupled FMUs' units by column, and their values."""
        if (reader := self._reader(layout.COUPLED)) is None:
            return None
        tables = list(self._lines(layout.COUPLED_COLUMNS))
        if not tables or not isinstance(tables[0], dict) or reader.shape != (len(tables[0]),):
            raise InputError(
                f"{self.path}: {layout.COUPLED}.npy does not fit {layout.COUPLED_COLUMNS}"
            )
        return {name: str(unit) for name, unit in tables[0].items()}, reader

    def _open(self, keys: dict[str, str], every: int = 1) -> dict[str, ArrayReader | SegmentReader]:
        readers = {}
        for name, key in keys.items():
            if reader := self._reader(key, every):
                if reader.shape != self._shape(name):
                    raise InputError(f"{self.path}: {key}.npy does not fit {layout.SCENARIO}")
                readers[name] = reader
        return readers
