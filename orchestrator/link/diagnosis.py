"""Say why a message never arrives, although the node answers pings."""

from dataclasses import dataclass

from estimator_node.protocol.parts import piece_bytes
from estimator_node.protocol.sender import Missing

# Chance loss does not strike one message this often, for this long.
_LEAST_TRIES = 8
_LEAST_S = 3.0
_LEAST_TRIES_IN_PARTS = 30  # chance need only strike one of them


@dataclass
class Traffic:
    """What has come through the broker, and what has not."""

    max_payload_bytes: int | None
    largest_request_bytes: int = 0
    largest_reply_bytes: int = 0
    malformed: int = 0
    malformed_for: str | None = None
    """What was wrong with the last frame that we dropped, if no reply has come since."""

    def payload_bytes(self, frame_bytes: int) -> int:
        return piece_bytes(frame_bytes, self.max_payload_bytes)


def lasting_cause(missing: Missing | None, stalled_s: float, traffic: Traffic) -> str | None:
    """A cause that waiting will not mend, if there is one."""
    if missing is None or missing.tries < _LEAST_TRIES or stalled_s - missing.since_s < _LEAST_S:
        return None
    frame_bytes = missing.frame_bytes or 0
    if traffic.payload_bytes(frame_bytes) < frame_bytes and missing.tries < _LEAST_TRIES_IN_PARTS:
        return None
    if missing.what == "reply":
        if traffic.malformed_for:
            return f"its reply cannot be read: {traffic.malformed_for}"
        what, passed_bytes = "its reply", traffic.largest_reply_bytes
    else:
        if missing.dropped_for:
            return f"it cannot read our {missing.what}: {missing.dropped_for}"
        what, passed_bytes = f"our {missing.what}", traffic.largest_request_bytes
    if missing.frame_bytes is None:
        size = "which a node of an older release sends whole, however large,"
    elif (payload_bytes := traffic.payload_bytes(missing.frame_bytes)) > passed_bytes:
        size = f"a message of {payload_bytes} bytes,"
    else:
        return None
    return (
        f"{what}, {size} was dropped {missing.tries} times, while {passed_bytes} bytes came "
        "through; set link.max_message_bytes to the broker's limit on a packet, or raise that limit"
    )
