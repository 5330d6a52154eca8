"""Write a run folder as the run goes, so that it opens whenever the run is cut off."""

import contextlib
import json
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from estimator_node.protection.settings import Alarm
from estimator_node.protocol.payloads import estimate_key
from orchestrator.results import layout
from orchestrator.results.arrays import ArrayWriter
from orchestrator.scenario.loading import scenario_text
from orchestrator.scenario.model import Scenario
from orchestrator.signals import ESTIMATES, Array, Arrays, Block, lost_rows
from plant_models.errors import InputError, RunError

_MAX_PENDING_BYTES = 2**22
_RESERVE = ".reserve"
_RESERVE_BYTES = 2**18  # given up at the end, so that a full disk still takes the summary


class Recorder:
    def __init__(self, folder: Path, scenario: Scenario, summary: Mapping[str, Any]) -> None:
        self.folder = folder
        self.lost_samples = 0
        self._writers: dict[str, ArrayWriter] = {}
        self._pending: defaultdict[str, list[Array]] = defaultdict(list)
        self._pending_bytes = 0
        self._timing: list[tuple[float, ...]] = []
        self._alarms: list[str] = []
        self._failure: RunError | None = None
        # A key becomes a path, so only those that we expect are taken from the wire.
        places = range(len(scenario.estimator.names))
        self._estimate_keys = {estimate_key(p, quantity) for p in places for quantity in ESTIMATES}
        with self._writing():
            try:
                with (folder / layout.SCENARIO).open("x", encoding="utf-8") as file:
                    file.write(scenario_text(scenario))
            except FileExistsError:
                raise InputError(f"another run has just taken {folder}") from None
            self.write_summary(summary)
            (folder / _RESERVE).write_bytes(bytes(_RESERVE_BYTES))

    def add_signals(self, block: Block) -> None:
        if math.isnan(block.v_arm.sum()):
            self.lost_samples += int(lost_rows(block).sum())
        for name, values in block.arrays().items():
            self._pending[layout.signal_key(name)].append(values)
            self._pending_bytes += values.nbytes
        if self._pending_bytes > _MAX_PENDING_BYTES:
            self.flush()

    def add_estimates(self, arrays: Arrays, alarms: Iterable[Mapping[str, Any]]) -> None:
        for key in arrays.keys() & self._estimate_keys:
            self._pending[key].append(arrays[key])
            self._pending_bytes += arrays[key].nbytes
        for alarm in alarms:
            self._alarms.append(Alarm.model_validate(alarm).model_dump_json() + "\n")

    def add_timing(self, first: int, samples: int, latency_s: float, compute_s: float) -> None:
        self._timing.append((first, samples, latency_s, compute_s))

    def flush(self) -> None:
        """Hand everything to the operating system, where it survives this process."""
        pending, self._pending, self._pending_bytes = self._pending, defaultdict(list), 0
        if self._timing:
            pending[layout.TIMING], self._timing = [np.array(self._timing, "<f8")], []
        alarms, self._alarms = self._alarms, []
        if self._failure:  # rows after a hole would stand at the wrong time
            raise self._failure
        with self._writing():
            for key, parts in pending.items():
                if key not in self._writers:
                    self._writers[key] = ArrayWriter(self.folder / f"{key}.npy", parts[0])
                self._writers[key].append(parts)
            if alarms:
                with (self.folder / layout.ALARMS).open("a", encoding="utf-8") as file:
                    file.writelines(alarms)

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        text = json.dumps(summary, indent=2, allow_nan=False) + "\n"
        with self._writing():
            layout.replace_text(self.folder / layout.SUMMARY, text)

    def close(self) -> None:
        try:
            self.flush()
        finally:
            for writer in self._writers.values():
                writer.close()
            (self.folder / _RESERVE).unlink(missing_ok=True)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._failure = RunError(f"cannot write to {self.folder}: {error.strerror}")
            raise self._failure from error
