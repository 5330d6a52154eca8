"""Write a run folder as the run goes, so that it opens whenever the run is cut off."""

import contextlib
import json
import math
import shutil
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from estimator_node.protection.settings import Alarm
from estimator_node.protocol.payloads import estimate_key
from orchestrator.results import layout
from orchestrator.results.arrays import ArrayWriter
from orchestrator.results.disk import disk_warning
from orchestrator.results.recorded import RecordedRun
from orchestrator.results.retention import Retention
from orchestrator.results.segments import SegmentWriter
from orchestrator.results.truth import JUDGED_KEYS
from orchestrator.scenario.events import Event
from orchestrator.scenario.loading import scenario_text
from orchestrator.scenario.model import Scenario
from orchestrator.signals import ESTIMATES, Array, Arrays, Block, lost_rows
from plant_models.clock import Clock
from plant_models.errors import InputError, RunError

_MAX_PENDING_BYTES = 2**22
_RESERVE = ".reserve"
_RESERVE_BYTES = 2**18  # given up at the end, so that a full disk still takes the summary


class Recorder:
    """Gathers what a run gives it, and writes it to the run folder at each `flush`."""

    def __init__(
        self,
        folder: Path,
        scenario: Scenario,
        summary: Mapping[str, Any],
        expected_samples: int | None = None,
    ) -> None:
        """`expected_samples` is how many the plant will give, if it knows."""
        self.folder, self._scenario = folder, scenario
        self._clock = Clock(scenario.sample_hz, summary["origin"])
        self.lost_samples = 0
        self.warnings: list[str] = []
        """It may grow at a flush. They go into the summary."""
        self._samples_to_store = expected_samples or scenario.samples
        self._retention: Retention | None = None
        self._format: dict[str, int] = {"format_version": layout.FORMAT_VERSION}
        if (keep_s := scenario.storage.keep_s) is not None:
            self._retention = Retention(scenario, keep_s, self._samples_to_store)
            kept = self._retention.kept_samples
            self._samples_to_store = min(self._samples_to_store or kept, kept)
            self._format = {
                "format_version": layout.SEGMENTED_FORMAT_VERSION,
                "segment_samples": self._retention.segment_samples,
            }
        self._every = scenario.link.estimates_every
        if self._every > 1:
            self._format |= {
                "format_version": layout.THINNED_FORMAT_VERSION,
                "estimates_every": self._every,
            }
        self._first_summary = {**summary, **self._format}
        self._writers: dict[str, ArrayWriter | SegmentWriter] = {}
        self._pending: defaultdict[str, list[Array]] = defaultdict(list)
        self._pending_bytes = 0
        self._timing: list[tuple[float, ...]] = []
        self._lines: defaultdict[str, list[str]] = defaultdict(list)
        self._row_bytes: dict[str, int] | None = {}
        self._failure: RunError | None = None
        # A key becomes a path, so only those that we expect are taken from the wire.
        places = range(len(scenario.estimator.names))
        self._estimate_keys = {estimate_key(p, quantity) for p in places for quantity in ESTIMATES}
        with self._writing():
            self._claim_folder()

    def add_signals(self, block: Block) -> None:
        if math.isnan(block.v_arm.sum()):
            self.lost_samples += int(lost_rows(block).sum())
        arrays = {layout.signal_key(name): values for name, values in block.arrays().items()}
        if coupled := block.coupled:
            arrays[layout.COUPLED] = coupled.values
            if block.first == 0:
                text = json.dumps(dict(zip(coupled.columns, coupled.units, strict=True)))
                with self._writing():
                    layout.replace_text(self.folder / layout.COUPLED_COLUMNS, f"{text}\n")
        for key, values in arrays.items():
            self._pending[key].append(values)
            self._pending_bytes += values.nbytes
        if self._pending_bytes > _MAX_PENDING_BYTES:
            self.flush()

    def add_estimates(self, arrays: Arrays, alarms: Iterable[Mapping[str, Any]]) -> None:
        for key in arrays.keys() & self._estimate_keys:
            if len(arrays[key]):
                # A view of some rows would keep all the others in memory.
                self._pending[key].append(np.ascontiguousarray(arrays[key]))
                self._pending_bytes += arrays[key].nbytes
        for alarm in map(Alarm.model_validate, alarms):
            self._lines[layout.ALARMS].append(alarm.model_dump_json())
            if self._retention and alarm.active:
                self._retention.note_alarm(self._clock.nearest_sample(alarm.time_s))

    def add_timing(self, first: int, samples: int, latency_s: float, compute_s: float) -> None:
        self._timing.append((first, samples, latency_s, compute_s))

    def add_inputs(self, samples: int, values: Mapping[str, float]) -> None:
        """Note inputs that were set after `samples` samples, where the scores depend on them."""
        if judged := {key: float(values[key]) for key in values if key.startswith(JUDGED_KEYS)}:
            line = {"time_s": self._clock.time_s(samples - 1), "values": judged}
            self._lines[layout.INPUTS].append(json.dumps(line))

    def add_event(self, event: Event) -> None:
        """An injected event joins the folder's scenario, which then repeats the run."""
        self._scenario = self._scenario.model_copy(
            update={"events": [*self._scenario.events, event]}
        )
        with self._writing():
            layout.replace_text(self.folder / layout.SCENARIO, scenario_text(self._scenario))

    def flush(self) -> None:
        """Hand everything to the operating system, where it survives this process."""
        self._wait_for_tidying()
        pending, self._pending, self._pending_bytes = self._pending, defaultdict(list), 0
        if self._timing:
            pending[layout.TIMING], self._timing = [np.array(self._timing, "<f8")], []
        lines, self._lines = self._lines, defaultdict(list)
        if self._failure:  # rows after a hole would stand at the wrong time
            raise self._failure
        with self._writing():
            for key, parts in pending.items():
                self._writer(key, parts[0]).append(parts)
            for name, texts in lines.items():
                with (self.folder / name).open("a", encoding="utf-8") as file:
                    file.writelines(f"{text}\n" for text in texts)
            if self._retention and pending:
                self._retention.start_tidying(
                    lambda: RecordedRun(self.folder, self._scenario, self._first_summary)
                )
            self._look_at_disk(pending)

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        warnings = list(dict.fromkeys([*summary.get("warnings", ()), *self.warnings]))
        whole = {**summary, **self._format, "warnings": warnings}
        text = json.dumps(whole, indent=2, allow_nan=False) + "\n"
        with self._writing():
            layout.replace_text(self.folder / layout.SUMMARY, text)

    def close(self) -> None:
        try:
            self.flush()
            self._wait_for_tidying()
        finally:
            if self._retention:
                self._retention.close()
            for writer in self._writers.values():
                writer.close()
            (self.folder / _RESERVE).unlink(missing_ok=True)

    def _wait_for_tidying(self) -> None:
        try:
            if self._retention:
                with self._writing():
                    self._retention.wait()
        except InputError as error:  # somebody else has changed the folder
            self._failure = RunError(str(error))
            raise self._failure from error

    def _claim_folder(self) -> None:
        try:
            with (self.folder / layout.SCENARIO).open("x", encoding="utf-8") as file:
                file.write(scenario_text(self._scenario))
        except FileExistsError:
            raise InputError(f"another run has just taken {self.folder}") from None
        self.write_summary(self._first_summary)
        (self.folder / _RESERVE).write_bytes(bytes(_RESERVE_BYTES))
        if isinstance(plant := self._first_summary.get("plant"), str):
            with contextlib.suppress(OSError):  # only a replayed run folder has inputs
                shutil.copyfile(Path(plant, layout.INPUTS), self.folder / layout.INPUTS)

    def _writer(self, key: str, like: Array) -> ArrayWriter | SegmentWriter:
        if key not in self._writers:
            self._writers[key] = (
                SegmentWriter(
                    self.folder, key, self._retention.segment_samples // self._stride(key)
                )
                if self._retention
                else ArrayWriter(layout.array_path(self.folder, key), like)
            )
        return self._writers[key]

    def _stride(self, key: str) -> int:
        """The samples for each row of that array."""
        return self._every if key in self._estimate_keys else 1

    def _look_at_disk(self, written: Mapping[str, list[Array]]) -> None:
        """Once, when the first estimates show how large a sample is."""
        if self._row_bytes is None:
            return
        for key in written.keys() - {layout.TIMING}:
            self._row_bytes[key] = written[key][0][:1].nbytes // self._stride(key)
        if self._estimate_keys & self._row_bytes.keys():
            size, self._row_bytes = sum(self._row_bytes.values()), None
            if warning := disk_warning(self.folder, self._scenario, size, self._samples_to_store):
                self.warnings.append(warning)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._failure = RunError(f"cannot write to {self.folder}: {error.strerror}")
            raise self._failure from error
