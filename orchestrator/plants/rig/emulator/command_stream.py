"""Cut a TCP stream into commands, so that one of the wrong length spoils no other."""

from orchestrator.plants.rig.wire.base import MAX_MESSAGE_BYTES, BadFrameError, WireFormat

_PATIENCE_S = 0.5  # the rest of a message that takes longer will not come


class CommandStream:
    """A header or a line's end says where a message ends, unless the message was cut short.

    Then, and in `raw`, the only sign is that a controller writes each command in one go.
    """

    def __init__(self, commands: WireFormat) -> None:
        self._format = commands
        self._held, self._heard_s = b"", 0.0

    def messages(self, data: bytes, now_s: float) -> list[bytes]:
        """Those that `data` completes, whether or not they are sound. It may be empty."""
        if not data:
            return self.rest() if now_s - self._heard_s > _PATIENCE_S else []
        found = self.rest() if self._held and self._is_whole(data) else []
        pieces, self._held = self._cut(self._held + data)
        self._heard_s = now_s
        return found + pieces + (self.rest() if len(self._held) > MAX_MESSAGE_BYTES else [])

    def rest(self) -> list[bytes]:
        """Give up on what is held."""
        held, self._held = self._held, b""
        return [held] if held else []

    def _cut(self, data: bytes) -> tuple[list[bytes], bytes]:
        pieces, rest = [], data
        try:
            while rest and (size := self._format.message_bytes(rest)) and size <= len(rest):
                pieces.append(rest[:size])
                rest = rest[size:]
        except BadFrameError:  # no header, so no telling where the next one is
            return [*pieces, rest], b""
        return ([], data) if rest and not self._format.states_length else (pieces, rest)

    def _is_whole(self, data: bytes) -> bool:
        pieces, rest = self._cut(data)
        try:
            return not rest and all(map(self._format.decode_datagram, pieces))
        except BadFrameError:
            return False
