"""Decide who, of those that send datagrams, is the rig."""

from collections import Counter
from collections.abc import Sequence

from orchestrator.plants.rig.receive.clocks import Arrival
from orchestrator.plants.rig.receive.decoding import Decoder

Sender = tuple[str, int]

_TAKEOVER_S = 1.0
_MAX_HELD_BYTES = 2**25
_MAX_STRANGERS = 4096


class SenderFilter:
    """Admits datagrams of the configured address, or else of the first valid sender.

    A restarted rig often sends from a new port. So a port of the rig's host that was never heard
    while the rig spoke takes its place, once the rig has been silent for a second.
    """

    def __init__(self, decoder: Decoder, configured: tuple[str, int | None] | None) -> None:
        self._decoder, self._configured = decoder, configured
        self.rig: Sender | None = None
        """The thread that sends commands reads this, so once set it is never `None` again."""
        self._vacant = True
        self.last_stranger: Sender | None = None
        self.counters: Counter[str] = Counter()
        self._candidate: Sender | None = None
        self._heard_s = 0.0
        self._strangers: set[Sender] = set()
        self._held: list[tuple[Sender, Sequence[bytes], float]] = []
        self._held_bytes = 0

    def admit(self, sender: Sender, datagrams: Sequence[bytes], at_s: float) -> list[Arrival]:
        if self._configured is not None:
            host, port = self._configured
            welcome = sender[0] == host and port in (None, sender[1])
        else:
            welcome = self._vacant or self.rig == sender
        if welcome:
            if self.rig is None and sender != self._candidate:
                self._candidate = sender
                self._decoder.forget_undecided()
            if arrivals := self._decoder.datagrams(datagrams, at_s):
                self.rig, self._heard_s, self._vacant = sender, at_s, False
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
        former, self._vacant = self.rig, True
        arrivals = []
        for sender, datagrams, at_s in held:
            self.counters["foreign_frames"] -= len(datagrams)
            arrivals += self.admit(sender, datagrams, at_s)
        self.counters["port_changes"] += self.rig != former
        self._vacant = False
        return arrivals
