"""A recording as the source of the emulator's samples."""

import asyncio
import contextlib
from collections.abc import Iterator
from pathlib import Path

from orchestrator.plants.base import Plant
from orchestrator.plants.recordings.plant import open_recording
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Block


class Replay:
    """Gives a recording's samples as a `Simulation` gives its own. It takes no inputs."""

    def __init__(self, recording: Plant, runner: asyncio.Runner) -> None:
        self._recording, self._runner = recording, runner
        self.arms, self.samples = recording.arms, recording.samples
        self.done = 0

    @property
    def warnings(self) -> list[str]:
        return self._recording.report().warnings

    def advance(self, samples: int) -> Block:
        block = self._runner.run(self._recording.read(samples))
        assert block is not None  # the emulator stops at `self.samples`
        self.done += len(block)
        return block


@contextlib.contextmanager
def open_replay(path: Path, scenario: Scenario) -> Iterator[Replay]:
    """The file has our column names, since `[channels]` describes the rig's frame."""
    unmapped = scenario.model_copy(update={"channels": {}})
    with open_recording(path, unmapped) as recording, asyncio.Runner() as runner:
        yield Replay(recording, runner)
