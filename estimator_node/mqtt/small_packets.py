"""Small PUBLISH packets at QoS 0 (MQTT 3.1.1, section 3.3), written and read in one piece.

In lock-step they are all the traffic, and paho's general path takes a third of an exchange's time.
"""

import functools

MAX_BYTES = 8192
PUBLISH_AT_QOS_0 = 0x30  # neither retained nor a duplicate
_MORE = 0x80  # a length takes seven bits a byte, least first, and this bit says that more follow


@functools.lru_cache(maxsize=256)
def head(topic: str, payload_bytes: int) -> bytes:
    """All that comes before the payload, in a packet of less than 16 kB."""
    name = topic.encode()
    high, low = divmod(2 + len(name) + payload_bytes, _MORE)
    length = bytes([low | _MORE, high]) if high else bytes([low])
    return bytes([PUBLISH_AT_QOS_0]) + length + len(name).to_bytes(2) + name


def first_in(stream: bytes) -> tuple[str, bytes, int] | None:
    """The topic, payload and size of the first packet, if it is such a one and is all there."""
    if len(stream) < 4 or stream[0] != PUBLISH_AT_QOS_0:
        return None
    start, length = 2, stream[1]
    if length & _MORE:
        start, length = 3, length - _MORE + stream[2] * _MORE
    end = start + length
    payload_at = start + 2 + int.from_bytes(stream[start : start + 2])
    if not payload_at <= end <= min(len(stream), MAX_BYTES):
        return None
    return stream[start + 2 : payload_at].decode(errors="replace"), stream[payload_at:end], end
