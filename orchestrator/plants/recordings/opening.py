"""Open the files of a recording, and say where each stands on their common clock."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from orchestrator.plants.channels import Table
from orchestrator.plants.recordings.readers.source import Source
from orchestrator.plants.recordings.readers.table import open_source
from orchestrator.plants.recordings.readers.text.lines import CODE_PAGES, LATIN_CODE_PAGES
from orchestrator.scenario.model import Scenario
from plant_models.errors import InputError


@dataclass(frozen=True)
class Shift:
    """From a file's own times to the common ones."""

    offset_s: float = 0.0
    drift_ppm: float = 0.0

    @property
    def stretch(self) -> float:
        return 1 + 1e-6 * self.drift_ppm

    def later(self, by_s: float) -> "Shift":
        return Shift(self.offset_s + by_s, self.drift_ppm)

    def __call__(self, times_s: Table) -> Table:
        return times_s * self.stretch + self.offset_s


@contextlib.contextmanager
def open_sources(paths: Sequence[Path], scenario: Scenario) -> Iterator[list[Source]]:
    if len({each.resolve() for each in paths}) < len(paths):
        raise InputError(f"{' + '.join(map(str, paths))}: one file is given twice")
    with contextlib.ExitStack() as stack:
        sources = [stack.enter_context(contextlib.closing(_open(path, scenario))) for path in paths]
        for source in sources:
            source.leave_to_others([each for each in paths if each != source.path])
        yield sources


def file_shifts(sources: Sequence[Source], scenario: Scenario) -> list[Shift]:
    """The scenario's offsets, or else the dates if every file states one, or else none."""
    settings, count = scenario.recording, len(sources)
    given = {"offsets_s": settings.offsets_s, "drifts_ppm": settings.drifts_ppm}
    for key, values in given.items():
        if values is not None and len(values) != count:
            if count > 1:
                raise InputError(
                    f"recording.{key} must have one value for each of the {count} files, in their "
                    f"order, but has {len(values)}"
                )
            sources[0].warn(f"recording.{key} is for {len(values)} files, so it is not applied")
            given[key] = None
    offsets_s = given["offsets_s"]
    dates_s = [each.epoch_s for each in sources if each.epoch_s is not None]
    if offsets_s is None and len(dates_s) == count:
        offsets_s = [round(date_s - dates_s[0], 6) for date_s in dates_s]
        for source, offset_s in zip(sources, offsets_s, strict=True):
            if offset_s:
                source.warn(
                    f"by its date it starts {offset_s:+g} s from {sources[0].path.name}; if their "
                    "clocks differ, set recording.offsets_s"
                )
    zeros = [0.0] * count
    return list(map(Shift, offsets_s or zeros, given["drifts_ppm"] or zeros))


def _open(path: Path, scenario: Scenario) -> Source:
    """Where a code page had to be guessed, the names in `[channels]` may show the right one."""
    settings = scenario.recording
    source = open_source(path, settings)
    asked = (str(each.source).strip().casefold() for each in scenario.channels.values())
    foreign = {name for name in asked if not name.isascii()}
    if source.code_page is None or not foreign or foreign & _names(source):
        return source
    for encoding in (*LATIN_CODE_PAGES, *CODE_PAGES):
        with contextlib.suppress(InputError):
            other = open_source(path, settings.model_copy(update={"encoding": encoding}))
            if foreign & _names(other):
                source.close()
                return other
            other.close()
    return source


def _names(source: Source) -> set[str]:
    return {name.casefold() for each in source.columns for name in (each.name, each.bare)}
