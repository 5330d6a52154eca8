"""From the bytes that arrive to samples."""

from collections import Counter, deque
from collections.abc import Sequence

import numpy as np

from orchestrator.plants.rig.receive.clocks import Arrival, ClockReader, ClockReadings, Cut
from orchestrator.plants.rig.url import RigUrl
from orchestrator.plants.rig.wire.base import SEQUENCE_BITS, BadFrameError, Messages
from orchestrator.plants.rig.wire.frame_layout import FrameLayout
from orchestrator.plants.rig.wire.json_format import whole_lines
from orchestrator.plants.rig.wire.recognition import choose_variant, describe_frame
from plant_models.errors import InputError, RunError

_MAX_UNDECIDED_DATAGRAMS = 32
_MAX_UNDECIDED_BYTES = 2**24
_DECIDING_DATAGRAMS = 4
_UNDECIDED = "its frames fit several variants of the format, as all zeros do; set rig.types"


class Decoder:
    """The first frames that fit only one variant of the format settle which the rig speaks."""

    def __init__(self, layout: FrameLayout, url: RigUrl) -> None:
        self._layout, self._url, self._formats = layout, url, layout.formats()
        self._clocks = [ClockReader(layout, each.types) for each in self._formats]
        self._positions = np.array(layout.map.positions)
        self._stream = b""
        self._undecided: deque[bytes] = deque(maxlen=_MAX_UNDECIDED_DATAGRAMS)
        self._ambiguous = False
        self._last_fault, self._last_misfit = "", b""
        self._notes: list[str] = []
        self.variant: int | None = None
        self.counters: Counter[str] = Counter()

    def datagrams(self, datagrams: Sequence[bytes], at_s: float) -> list[Arrival]:
        if self.variant is None:
            datagrams = self._once_decided(datagrams)
        if self.variant is None:
            return []
        chosen, arrivals = self._formats[self.variant], []
        if alike := chosen.decode_alike(datagrams):
            return self._arrivals([alike], at_s, len(alike.table) // len(datagrams))
        for datagram in datagrams:
            try:
                found = chosen.decode_datagram(datagram)
            except BadFrameError as error:
                self._malformed(1, str(error), datagram)
            else:
                arrivals += self._arrivals(found, at_s, sum(len(each.table) for each in found))
        return arrivals

    def stream(self, data: bytes, at_s: float) -> list[Arrival]:
        """A bad header ends the run, since no later message can be found."""
        self._stream += data
        try:
            if self.variant is None:
                self._decide([self._stream], whole=False)
            if self.variant is None:
                if len(self._stream) > _MAX_UNDECIDED_BYTES:
                    raise BadFrameError(_UNDECIDED)
                return []
            if self._url.settings.format == "json":  # a bad line spoils no other
                lines, used = whole_lines(self._stream)
                self._stream = self._stream[used:]
                return self.datagrams(lines, at_s) if lines else []
            found, used = self._formats[self.variant].decode(self._stream)
        except BadFrameError as error:
            self._last_misfit = self._stream if self.variant is None else b""
            raise RunError(
                f"{self._url.label}: the stream does not fit format={self._url.settings.format} "
                f"and the scenario's frame: {error}{self._likeness(whole=False)}"
            ) from None
        self._stream = self._stream[used:]
        return self._arrivals(found, at_s, max((each.samples_each for each in found), default=1))

    def end_stream(self) -> None:
        if self._stream:
            self._malformed(1, "the connection ended inside a message")
        self._stream = b""

    def forget_undecided(self) -> None:
        """The frames that wait were another sender's."""
        self._undecided.clear()

    def complaints(self) -> list[str]:
        """What may explain why no samples come."""
        causes = [_UNDECIDED] if self._ambiguous else []
        if count := self.counters["malformed_frames"]:
            causes.append(
                f"{count} frames did not fit format={self._url.settings.format} and the "
                f"scenario's frame (the last: {self._last_fault}){self._likeness(whole=True)}"
            )
        return causes

    def warnings(self) -> list[str]:
        notes = list(self._notes)
        if count := self.counters["malformed_frames"]:
            notes.append(f"{count} frames were malformed; the last: {self._last_fault}")
        return notes

    def _once_decided(self, datagrams: Sequence[bytes]) -> list[bytes]:
        """Nothing while the variant is open, and then all that waited for it."""
        held = self._undecided
        for place, datagram in enumerate(datagrams):
            try:
                if not held or datagram != held[-1]:
                    self._decide([*held, datagram][-_DECIDING_DATAGRAMS:], whole=True)
            except BadFrameError as error:
                self._malformed(1, str(error), datagram)
                continue
            held.append(datagram)
            if self.variant is not None:
                waited = [*held, *datagrams[place + 1 :]]
                held.clear()
                return waited
        return []

    def _decide(self, pieces: Sequence[bytes], *, whole: bool) -> None:
        self.variant = choose_variant(self._layout, self._formats, pieces, whole=whole)
        self._ambiguous = self.variant is None and (
            whole or len(pieces[0]) >= 8 * self._layout.width
        )
        if self.variant is None or not self._formats[self.variant].lacks_last_value:
            return
        layout = self._layout
        cut_off = [name for name in layout.map.names if layout.position(name) == layout.width - 1]
        if not cut_off:
            return
        cause = (
            "it sends 8 + msg_len bytes after padding its header to 16, so its last value, "
            f"{cut_off[0]}, never arrives; add a spare signal at the end of the rig's vector"
        )
        if not cut_off[0].startswith("v_cap_"):  # those serve only for scoring
            raise InputError(f"{self._url.label}: {cause}")
        self._notes.append(cause)

    def _likeness(self, *, whole: bool) -> str:
        found = self._last_misfit and describe_frame(self._layout, self._last_misfit, whole=whole)
        return f"; it looks like {found}" if found else ""

    def _arrivals(self, found: list[Messages], at_s: float, frame_samples: int) -> list[Arrival]:
        assert self.variant is not None
        arrivals = []
        for messages in found:
            table, each = messages.table.take(self._positions, axis=1), messages.samples_each
            sound: Cut = slice(None)
            if bad := self._layout.unsound_rows(table):
                self._malformed(-(-int(bad[0].sum()) // frame_samples), bad[1])
                if bad[0].all():
                    continue
                sound = ~bad[0]
            arrival = self._clocks[self.variant].arrival(table[sound], at_s)
            arrival.frame_samples = frame_samples
            if messages.sequence is not None:
                numbers = (messages.sequence[:, None] * each + np.arange(each)).ravel()[sound]
                arrival.header = ClockReadings(
                    numbers, np.zeros(len(numbers)), 2.0**SEQUENCE_BITS * each
                )
            arrivals.append(arrival)
        return arrivals

    def _malformed(self, frames: int, cause: str, misfit: bytes = b"") -> None:
        self.counters["malformed_frames"] += frames
        self._last_fault, self._last_misfit = cause, misfit
