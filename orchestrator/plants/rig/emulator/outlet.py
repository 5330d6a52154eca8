"""The emulator's samples on their way out: as frames, over a network that may be bad."""

import heapq
import itertools
import math
import time
from collections import Counter
from collections.abc import Sequence

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.rig.emulator.front_end import FrameWriter
from orchestrator.plants.rig.emulator.ports import Port
from orchestrator.plants.rig.wire.frame_layout import FrameLayout
from orchestrator.scenario.model import Scenario
from orchestrator.scenario.rig_keys import EmulatorSettings
from orchestrator.signals import Block


class FrameEncoder:
    """Makes the frames of one link."""

    def __init__(
        self,
        scenario: Scenario,
        layout: FrameLayout,
        arms: Sequence[str],
        settings: EmulatorSettings,
    ) -> None:
        self._format = layout.formats()[0]
        counter_range = layout.counter_range(self._format.types)
        self._writer = FrameWriter(scenario, layout, arms, counter_range, settings.start_time_s)
        self._per_frame = settings.samples_per_frame
        self._fewest = self._per_frame if settings.lock_step else 1  # each frame gets one answer
        self.too_long = False
        """Whether a frame had to be longer than the format's usual reader can take."""

    def frames(self, block: Block, command: int, inputs: dict[str, Table]) -> list[bytes]:
        table = self._writer.table(block, command, inputs)
        while True:
            frames = self._format.encode(table, block.first, self._per_frame, time.time())
            too_long = self._format.is_too_long(frames)
            if not too_long or self._per_frame == self._fewest:
                self.too_long |= too_long
                return frames
            self._per_frame = math.ceil(self._per_frame / 2)


class BadNetwork:
    """Delays, drops and repeats frames on their way to a port, as the settings say."""

    def __init__(self, port: Port, settings: EmulatorSettings, *, keeps_order: bool) -> None:
        self._port, self._settings, self._keeps_order = port, settings, keeps_order
        self._random = np.random.default_rng(settings.seed)
        self._delayed: list[tuple[float, int, bytes]] = []
        self._order = itertools.count()
        self.last_leaves_s = 0.0
        self.counters: Counter[str] = Counter()

    def send(self, frames: list[bytes], now_s: float, *, last: bool) -> None:
        settings = self._settings
        if not (settings.jitter_s or settings.loss_share or settings.duplicate_share):
            self._port.send(frames)
            return
        # Three draws a frame, so that its fate does not depend on how steps were merged.
        draws = self._random.random((len(frames), 3))
        if last:
            draws[-1, 0] = 1  # the last frame is never lost, so that the run can see its end
        for frame, (loss, repeat, delay) in zip(frames, draws, strict=True):
            if loss < settings.loss_share:
                self.counters["dropped_frames"] += 1
                continue
            leaves_s = now_s + delay * settings.jitter_s
            self.last_leaves_s = max(self.last_leaves_s, leaves_s)
            leaves_s = self.last_leaves_s if self._keeps_order else leaves_s
            entry = (leaves_s, next(self._order), frame)
            heapq.heappush(self._delayed, entry)
            if repeat < settings.duplicate_share:
                self.counters["repeated_frames"] += 1
                heapq.heappush(self._delayed, entry)
        self.release(now_s)

    def release(self, now_s: float) -> float:
        """Send the frames whose delay is over. Returns when the next one's will be."""
        delayed, leaving = self._delayed, []
        while delayed and delayed[0][0] <= now_s:
            leaving.append(heapq.heappop(delayed)[2])
        if leaving:
            self._port.send(leaving)
        return delayed[0][0] if delayed else math.inf
