"""Carry a frame in parts, through a broker that limits the size of a packet."""

import numpy as np

from estimator_node.protocol.frames import (
    MAX_FRAME_BYTES,
    Kind,
    MalformedError,
    Message,
    decode,
    encode,
)

LEAST_MESSAGE_BYTES = 4096
_PACKET_HEAD_BYTES = 320  # MQTT's header, and the longest topic
_PART_HEAD_BYTES = 160  # a part's own header, fields, layout and checksum
_MAX_PARTS = 2 * MAX_FRAME_BYTES // LEAST_MESSAGE_BYTES
_MAX_HELD_FRAMES = 256
_MAX_HELD_BYTES = 2**26


def payload_limit(max_message_bytes: int | None) -> int | None:
    """What is left of a broker's limit, which counts the whole packet."""
    return None if max_message_bytes is None else max_message_bytes - _PACKET_HEAD_BYTES


def piece_bytes(frame_bytes: int, max_payload_bytes: int | None) -> int:
    """How much of a frame goes into one message."""
    if max_payload_bytes is None or frame_bytes <= max_payload_bytes:
        return frame_bytes
    return max_payload_bytes - _PART_HEAD_BYTES


def split(frame: bytes, run: str, max_payload_bytes: int | None) -> list[bytes]:
    """The payloads to publish: the frame itself, if it fits."""
    if (size := piece_bytes(len(frame), max_payload_bytes)) == len(frame):
        return [frame]
    whole, starts = np.frombuffer(frame, np.uint8), range(0, len(frame), size)
    fields = {"whole": frame[-4:].hex(), "parts": len(starts)}
    return [
        encode(Message(Kind.PART, run, place, fields, {"bytes": whole[start : start + size]}))
        for place, start in enumerate(starts)
    ]


class Joiner:
    """Puts frames together again.

    A frame is known by its checksum, so the parts of a repeat fill the gaps of the first try.
    """

    def __init__(self) -> None:
        self._frames: dict[tuple[str, str, int], dict[int, bytes]] = {}  # the latest used is last
        self._sizes: dict[tuple[str, str, int], int] = {}

    def take(self, message: Message) -> Message | None:
        """A whole message as it is, or the one that this part completes."""
        if message.kind is not Kind.PART:
            return message
        count = message.count("parts", _MAX_PARTS)
        if message.sequence >= count or "bytes" not in message.arrays:
            raise MalformedError("a part has no bytes, or no place in its frame")
        key = (message.run, f"{message.fields.get('whole')!s:.8}", count)
        parts = self._frames[key] = self._frames.pop(key, {})
        if message.sequence not in parts:
            parts[message.sequence] = message.arrays["bytes"].tobytes()
            self._sizes[key] = self._sizes.get(key, 0) + len(parts[message.sequence])
        if self._sizes[key] > MAX_FRAME_BYTES:
            self._drop(key)
            raise MalformedError("its parts are larger than any frame")
        if len(parts) < count:
            self._make_room()
            return None
        self._drop(key)
        whole = decode(b"".join(parts[place] for place in range(count)))
        if whole.run != message.run or whole.kind is Kind.PART:
            raise MalformedError("its parts make no frame of their run")
        return whole

    def forget(self, run: str) -> None:
        for key in [key for key in self._frames if key[0] == run]:
            self._drop(key)

    def _make_room(self) -> None:
        while len(self._frames) > _MAX_HELD_FRAMES or (
            len(self._frames) > 1 and sum(self._sizes.values()) > _MAX_HELD_BYTES
        ):
            self._drop(next(iter(self._frames)))

    def _drop(self, key: tuple[str, str, int]) -> None:
        del self._frames[key], self._sizes[key]
