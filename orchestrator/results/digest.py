"""What a long run remembers of the samples that it deletes: their trend, errors and losses."""

import json
from dataclasses import astuple, dataclass, field
from pathlib import Path

import numpy as np

from orchestrator.results import layout
from orchestrator.results.convergence import note_strays
from orchestrator.results.errors import ErrorSums, add_errors
from orchestrator.results.recorded import RecordedRun
from orchestrator.results.trend import Trend
from orchestrator.signals import Block, lost_rows
from plant_models.errors import InputError

_MOST_BINS = 1024
_LEAST_BINS = 64
_MODULE_BINS = 2**15  # bins × modules, which keeps the file near a megabyte
_CHAPTER_SHARE = 1 / 64  # of the run so far: how far from half-way the scoring may have to start
_LEAST_CHAPTER_SAMPLES = 100


@dataclass
class Digest:
    """It covers a run from its first sample up to `samples`.

    Scoring starts half-way through a run whose end may be unknown. So errors are summed in
    chapters, and it can start at the head of any of them.
    """

    trend: Trend
    planned_start: int
    """Where scoring starts if the run goes as planned. A chapter starts there."""
    lost_samples: int = 0
    chapters: dict[int, dict[str, ErrorSums]] = field(default_factory=lambda: {0: {}})
    """By first sample, then by estimator."""
    settled_at: dict[str, int] | None = field(default_factory=dict)
    """As `note_strays` keeps it. An earlier release's digest has none."""

    @property
    def samples(self) -> int:
        return self.trend.samples

    def catch_up(self, run: RecordedRun, stop: int) -> None:
        """Take in the run's samples up to `stop`."""
        start = self.samples
        for block in run.blocks(start, stop):
            self.trend.add(block, run.scenario.converter.rated_module_v)
            self.lost_samples += int(lost_rows(block).sum())
            estimated = block.rows(0, max(run.estimated_samples - block.first, 0))
            self._add_errors(estimated, run.estimates_every)
            if self.settled_at is not None:
                note_strays(self.settled_at, estimated, run.scenario)
        for rows in run.timing(start):
            if len(rows := rows[rows[:, 0] < self.samples]):
                self.trend.add_timing(rows)
        # Scoring never starts before both the planned start and half of what is estimated.
        earliest = self._head_before(min(self.planned_start, run.estimated_samples // 2))
        self.chapters = {first: sums for first, sums in self.chapters.items() if first >= earliest}

    def errors_since(self, sample: int) -> tuple[int, dict[str, ErrorSums]]:
        """The head of the chapter that holds `sample`, and the errors from there on."""
        head, total = self._head_before(sample), dict[str, ErrorSums]()
        for first, sums in self.chapters.items():
            if first >= head:
                total |= {name: total.get(name, ErrorSums()) + each for name, each in sums.items()}
        return head, total

    def _head_before(self, sample: int) -> int:
        return max(
            (first for first in self.chapters if first <= sample), default=min(self.chapters)
        )

    def _add_errors(self, block: Block, every: int) -> None:
        while len(block):
            first = next(reversed(self.chapters))
            end = first + max(int(first * _CHAPTER_SHARE), _LEAST_CHAPTER_SAMPLES)
            if first < self.planned_start:
                end = min(end, self.planned_start)
            if block.first >= end:
                self.chapters[block.first] = {}
                continue
            add_errors(self.chapters[first], block.rows(0, end - block.first), every)
            block = block.rows(end - block.first)


def new_digest(run: RecordedRun, planned_start: int = 0) -> Digest:
    modules = len(run.arms) * run.scenario.converter.modules
    bins = min(max(_MODULE_BINS // modules, _LEAST_BINS), _MOST_BINS)
    # Bins of whole cycles, or their means would beat with the ripple.
    cycle = max(round(run.scenario.sample_hz / run.scenario.modulation.output_hz), 1)
    return Digest(Trend(bins - bins % 2, cycle), planned_start)


def save_digest(digest: Digest, folder: Path) -> None:
    trend = digest.trend
    facts = {
        "trend": [trend.most_bins, trend.width, trend.samples],
        "curves": list(trend.layers),
        "planned_start": digest.planned_start,
        "lost_samples": digest.lost_samples,
        "settled_at": digest.settled_at,
        "chapters": [
            [first, {name: astuple(each) for name, each in sums.items()}]
            for first, sums in digest.chapters.items()
        ],
    }
    with layout.replacing(folder / layout.DIGEST) as draft, draft.open("wb") as file:
        np.savez(file, *trend.layers.values(), facts=json.dumps(facts).encode())


def load_digest(run: RecordedRun) -> Digest | None:
    """The stored digest of a run that deletes old samples; `None` for any other run."""
    path = run.path / layout.DIGEST
    if run.segments is None:
        return None
    digest = _read(path) if path.exists() else new_digest(run)
    if digest.samples < run.kept[-1].start:
        raise InputError(f"{run.path}: it is damaged: {layout.DIGEST} or a segment is missing")
    return digest


def _read(path: Path) -> Digest:
    try:
        with path.open("rb") as file, np.load(file) as stored:
            facts = json.loads(stored["facts"].item())
            layers = {key: stored[f"arr_{place}"] for place, key in enumerate(facts["curves"])}
        most_bins, width, samples = facts["trend"]
        chapters = {
            first: {name: ErrorSums(*each) for name, each in sums.items()}
            for first, sums in facts["chapters"]
        }
        trend = Trend(most_bins, width, samples, layers)
        return Digest(
            trend, facts["planned_start"], facts["lost_samples"], chapters, facts.get("settled_at")
        )
    except Exception as error:  # NumPy's and zipfile's parsers raise many kinds
        raise InputError(f"{path}: it is damaged: {error}") from error
