"""Find whole frames in a FIFO's elements, which carry no mark of where a frame begins."""

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.rig.wire.frame_layout import FrameLayout
from orchestrator.scenario.channel_keys import UNMAPPED

_PROOF_FRAMES = 3


class Aligner:
    """A FIFO that was ever full has lost elements, and so has shifted every later frame.

    A frame counts only when the next one's counter or time is one step on. That costs one
    sample of delay, and means that a frame spliced from two is never passed on.
    """

    def __init__(self, layout: FrameLayout, kind: np.dtype[np.generic]) -> None:
        self._layout, self._width = layout, layout.width
        self._in_float32 = kind == np.float32
        name = "counter" if layout.position("counter") is not None else "time"
        self.clock = None if layout.position(name) is None else name
        self._position = layout.position(name) or 0
        channel = layout.channels.get(name) or UNMAPPED
        self._scale = channel.scale * channel.sign * (layout.sample_hz if name == "time" else 1)
        self._waiting = np.empty(0)
        self._aligned = self.clock is None
        self.skipped_elements = 0

    def frames(self, elements: Table, counter_range: float) -> Table:
        """The frames that `elements` complete."""
        data, width = np.concatenate([self._waiting, elements]), self._width
        used, found = 0, [np.empty((0, width))]
        if self.clock is None:
            used = len(data) // width * width
            found.append(data[:used].reshape(-1, width))
        else:
            # steps[k]: would a frame that starts at element k be followed by its successor?
            jumps = (data[width:] - data[:-width])[self._position :] * self._scale
            if self.clock == "counter":
                jumps %= counter_range
            slack = np.full(len(jumps), 0.5 if self.clock == "time" else 1e-6)
            if self._in_float32:  # an old clock cannot show single steps
                clock = abs(data[width + self._position :]).astype(np.float32)
                resolution = np.spacing(clock) * abs(self._scale)
                slack = np.where(
                    resolution > (0.5 if self.clock == "time" else 1), resolution, slack
                )
            steps = (abs(jumps - 1) < slack)[: len(data) - width]
            while used < len(steps):
                if not self._aligned:
                    start = self._search(data, steps, used)
                    self.skipped_elements += start - used
                    used = start
                    if not self._aligned:
                        break
                follows = steps[used::width]
                count = len(follows) if follows.all() else int(follows.argmin())
                found.append(data[used : used + count * width].reshape(-1, width))
                used, self._aligned = used + count * width, count == len(follows)
        self._waiting = data[used:]
        return np.concatenate(found)

    def _search(
        self, data: Table, steps: np.ndarray[tuple[int, ...], np.dtype[np.bool_]], at: int
    ) -> int:
        """The next element that starts a frame, or else the first that still may."""
        width = self._width
        end = max(len(steps) - (_PROOF_FRAMES - 1) * width, at)
        likely = [steps[at + k * width : end + k * width] for k in range(_PROOF_FRAMES)]
        for start in at + np.logical_and.reduce(likely).nonzero()[0]:
            frames = data[start : start + _PROOF_FRAMES * width].reshape(-1, width)
            if self._layout.unsound_rows(frames[:, self._layout.map.positions]) is None:
                self._aligned = True
                # What precedes the clock in the first frame may be another frame's.
                return int(start) + (width if self._position else 0)
        return end
