"""From the bytes that arrive to samples, and who of the senders is the rig."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.rig.formats import SEQUENCE_BITS, Format, MalformedError, Messages
from orchestrator.rig.layout import FrameLayout
from orchestrator.rig.sequencing import Arrival

Sender = tuple[str, int]

_TAKEOVER_S = 1.0
_MAX_HELD_BYTES = 2**25
_MAX_STRANGERS = 4096


def arrival_of(
    layout: FrameLayout, table: Table, at_s: float, types: Sequence[np.dtype[np.generic]] = ()
) -> Arrival:
    """`table` holds the mapped columns of sound samples, which came as `types`."""
    time_s, step_s = layout.map.column("time", table), 0.0
    if time_s is not None and (position := layout.position("time")) is not None:
        largest = abs(table[:, layout.map.names["time"]]).max()
        kind = types[position] if types else np.dtype(np.float64)
        step = float(np.spacing(largest.astype(kind))) if kind.kind == "f" else 0.0
        step_s = step * abs(layout.channels["time"].scale if "time" in layout.channels else 1)
    count = layout.map.column("counter", table)
    return Arrival(table, at_s, time_s, step_s, count, 2.0 ** layout.counter_bits(types))


class Decoder:
    """The first sound frame settles which variant of the format the rig speaks."""

    def __init__(self, layout: FrameLayout, formats: Sequence[Format]) -> None:
        self._layout, self._formats = layout, formats
        self._positions = np.array(layout.map.positions)
        self._stream = b""
        self.variant: int | None = None
        self.counters: Counter[str] = Counter()
        self.last_fault = ""

    def datagrams(self, datagrams: Sequence[bytes], at_s: float) -> list[Arrival]:
        arrivals: list[Arrival] = []
        if self.variant is not None and (
            alike := self._formats[self.variant].decode_alike(datagrams)
        ):
            return self._arrivals([alike], at_s, len(alike.table) // len(datagrams))
        for datagram in datagrams:
            try:
                if self.variant is None:
                    self.variant = self._choose(datagram, whole=True)
                found = self._formats[self.variant or 0].decode_datagram(datagram)
            except MalformedError as error:
                self._malformed(1, str(error))
            else:
                arrivals += self._arrivals(found, at_s, sum(len(each.table) for each in found))
        return arrivals

    def stream(self, data: bytes, at_s: float) -> list[Arrival]:
        """Raises `MalformedError` at a bad header, past which no message can be found."""
        self._stream += data
        if self.variant is None:
            self.variant = self._choose(self._stream, whole=False)
            if self.variant is None:
                return []
        found, used = self._formats[self.variant].decode(self._stream)
        self._stream = self._stream[used:]
        return self._arrivals(found, at_s, max((each.samples_each for each in found), default=1))

    def end_stream(self) -> None:
        if self._stream:
            self._malformed(1, "the connection ended inside a message")
        self._stream = b""

    def _choose(self, data: bytes, *, whole: bool) -> int | None:
        """`None` while a stream is too short to tell."""
        faults = []
        for variant, each in enumerate(self._formats):
            try:
                found = each.decode_datagram(data) if whole else each.decode(data)[0]
                if found and (bad := self._layout.unsound_rows(found[0].table[:, self._positions])):
                    raise MalformedError(bad[1])
            except MalformedError as error:
                faults.append(error)
            else:
                if found:
                    return variant
        if len(faults) == len(self._formats):
            raise faults[0]
        return None

    def _arrivals(self, found: list[Messages], at_s: float, frame_samples: int) -> list[Arrival]:
        arrivals, layout = [], self._layout
        for messages in found:
            table, each = messages.table.take(self._positions, axis=1), messages.samples_each
            sound: slice | np.ndarray[tuple[int, ...], np.dtype[np.bool_]] = slice(None)
            if bad := layout.unsound_rows(table):
                self._malformed(-(-int(bad[0].sum()) // frame_samples), bad[1])
                if bad[0].all():
                    continue
                sound = ~bad[0]
            arrival = arrival_of(layout, table[sound], at_s, self._formats[self.variant or 0].types)
            arrival.frame_samples = frame_samples
            if arrival.count is None and messages.sequence is not None:
                arrival.count = (messages.sequence[:, None] * each + np.arange(each)).ravel()[sound]
                arrival.count_range, arrival.from_header = 2.0**SEQUENCE_BITS * each, True
            arrivals.append(arrival)
        return arrivals

    def _malformed(self, frames: int, cause: str) -> None:
        self.counters["malformed_frames"] += frames
        self.last_fault = cause


class Doorkeeper:
    """Admits datagrams of the configured address, or else of the first valid sender.

    A restarted rig often sends from a new port. So a port of the rig's host that was never heard
    while the rig spoke takes its place, once the rig has been silent for a second.
    """

    def __init__(self, decoder: Decoder, configured: tuple[str, int | None] | None) -> None:
        self._decoder, self._configured = decoder, configured
        self.rig: Sender | None = None
        self.last_stranger: Sender | None = None
        self.counters: Counter[str] = Counter()
        self._heard_s = 0.0
        self._strangers: set[Sender] = set()
        self._held: list[tuple[Sender, Sequence[bytes], float]] = []
        self._held_bytes = 0

    def admit(self, sender: Sender, datagrams: Sequence[bytes], at_s: float) -> list[Arrival]:
        if self._configured is not None:
            host, port = self._configured
            welcome = sender[0] == host and port in (None, sender[1])
        else:
            welcome = self.rig in (None, sender)
        if welcome:
            if arrivals := self._decoder.datagrams(datagrams, at_s):
                self.rig, self._heard_s = sender, at_s
                self._strangers.update(each for each, _, _ in self._held)
                self._held, self._held_bytes = [], 0
            return arrivals
        self.counters["foreign_frames"] += len(datagrams)
        self.last_stranger = sender
        if (
            self._configured is None
            and self.rig is not None
            and sender[0] == self.rig[0]
            and sender not in self._strangers
            and len(self._strangers) < _MAX_STRANGERS
            and self._held_bytes < _MAX_HELD_BYTES
        ):
            self._held.append((sender, datagrams, at_s))
            self._held_bytes += sum(map(len, datagrams)) + 256
        return []

    def advance(self, now_s: float) -> list[Arrival]:
        if not self._held or now_s - self._heard_s < _TAKEOVER_S:
            return []
        held, self._held, self._held_bytes = self._held, [], 0
        former, self.rig = self.rig, None
        arrivals = []
        for sender, datagrams, at_s in held:
            self.counters["foreign_frames"] -= len(datagrams)
            arrivals += self.admit(sender, datagrams, at_s)
        self.counters["port_changes"] += self.rig not in (None, former)
        self.rig = self.rig or former
        return arrivals
