"""Read a run folder, whether its run finished or not."""

import functools
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from estimator_node.protocol.payloads import REQUIRED_SIGNALS, estimate_key
from orchestrator.results import layout
from orchestrator.results.arrays import ArrayReader, open_array
from orchestrator.results.summary import judged
from orchestrator.scenario.loading import load_scenario
from orchestrator.signals import ESTIMATES, SIGNALS, Array, Block, Estimates
from plant_models.errors import InputError

_BLOCK_VALUES = 2**17  # samples × modules read at a time
_MAX_SUMMARY_BYTES = 2**24


class Run:
    """A recorded run. Signals stay on disk until they are read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._stored = _read_summary(path)
        self.scenario = load_scenario(path / layout.SCENARIO)
        self.arms: tuple[str, ...] = tuple(self._stored["arms"])
        self.origin: float = self._stored["origin"]
        self.simulated = self._stored.get("plant") is None
        """Whether the plant was our own FMU."""
        self._signals = self._open({name: layout.signal_key(name) for name in SIGNALS})
        self._estimates = {
            name: self._open({quantity: estimate_key(place, quantity) for quantity in ESTIMATES})
            for place, name in enumerate(self.scenario.estimator.names)
        }
        whole = self._signals.keys() >= set(REQUIRED_SIGNALS)
        self.samples = min(reader.rows for reader in self._signals.values()) if whole else 0
        if self._stored["status"] == "complete" and self._stored.get("samples") != self.samples:
            raise InputError(
                f"{path}: it is damaged: it should hold {self._stored.get('samples')} samples, "
                f"but its signals have {self.samples}"
            )

    @functools.cached_property
    def summary(self) -> dict[str, Any]:
        """`summary.json`. If the run was cut off, its figures are worked out from the signals."""
        return self._stored if self._stored.get("closed") else judged(self, self._stored)

    @property
    def estimated_samples(self) -> int:
        """How many samples the node answered. Estimates after them read as NaN."""
        groups = self._estimates.values()
        if not all("voltage_v" in readers for readers in groups):
            return 0
        return min(self.samples, *(each.rows for readers in groups for each in readers.values()))

    def read(self, start: int = 0, stop: int | None = None) -> Block:
        """The samples from `start` up to `stop`, counted as a slice counts."""
        start, stop, _ = slice(start, stop).indices(self.samples)
        stop = max(start, stop)
        signals: dict[str, Any] = {
            name: np.empty((0, *self._shape(name)), SIGNALS[name].dtype)
            for name in REQUIRED_SIGNALS
        }
        signals |= {name: reader.read(start, stop) for name, reader in self._signals.items()}
        estimates = {
            name: Estimates(**{key: reader.read(start, stop) for key, reader in readers.items()})
            for name, readers in self._estimates.items()
            if "voltage_v" in readers
        }
        return Block(first=start, estimates=estimates, **signals)

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[Block]:
        """The same, a few megabytes at a time."""
        start, stop, _ = slice(start, stop).indices(self.samples)
        size = _BLOCK_VALUES // (len(self.arms) * self.scenario.converter.modules)
        for first in range(start, stop, size):
            yield self.read(first, min(first + size, stop))

    def times(self, block: Block) -> Array:
        """The time of each sample of `block`, in seconds."""
        indices = np.arange(block.first, block.first + len(block))
        return (self.origin + indices) / self.scenario.sample_hz

    def alarms(self) -> Iterator[dict[str, Any]]:
        """Every alarm that was raised or cleared, in order."""
        path = self.path / layout.ALARMS
        if path.is_file():
            with path.open(encoding="utf-8") as lines:
                yield from map(json.loads, _whole(lines))

    def _shape(self, name: str) -> tuple[int, ...]:
        return (SIGNALS | ESTIMATES)[name].shape(self.scenario.converter, self.arms)

    def _open(self, keys: dict[str, str]) -> dict[str, ArrayReader]:
        readers = {}
        for name, key in keys.items():
            if reader := open_array(self.path / f"{key}.npy"):
                if reader.shape != self._shape(name):
                    raise InputError(f"{self.path}: {key}.npy does not fit {layout.SCENARIO}")
                readers[name] = reader
        return readers


def open_run(path: str | os.PathLike[str]) -> Run:
    """Open the folder that a run left."""
    return Run(Path(path))


def _whole(lines: Iterable[str]) -> Iterator[str]:
    """A run that was killed may have left half of a line."""
    return (line for line in lines if line.endswith("\n"))


def _read_summary(folder: Path) -> dict[str, Any]:
    path = folder / layout.SUMMARY
    try:
        with path.open("rb") as file:
            summary = dict(json.loads(file.read(_MAX_SUMMARY_BYTES)))
    except OSError as error:
        raise InputError(
            f"{folder}: not a run folder: {layout.SUMMARY}: {error.strerror}"
        ) from error
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{path}: it is damaged: {error}") from error
    version = summary.get("format_version")
    if isinstance(version, int) and version > layout.FORMAT_VERSION:
        raise InputError(f"{folder}: its format_version is {version}; upgrade mmc-hil to open it")
    kinds = {"format_version": int, "status": str, "arms": list, "origin": (int, float)}
    for key, kind in kinds.items():
        if not isinstance(summary.get(key), kind) or summary[key] == []:  # type: ignore[arg-type]
            raise InputError(f"{path}: it is damaged: {key} is missing or wrong")
    return summary
