"""What every wire format does: bytes to tables of samples, and back."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from orchestrator.plants.channels import Table

MAX_MESSAGE_BYTES = 2**23
SEQUENCE_BITS = 32


class BadFrameError(Exception):
    """The peer's bytes are not a frame. The text says why."""


class UnsoundError(BadFrameError):
    """The bytes are of the right variant of their format, but their values make no sample."""


def check_size(message_bytes: float) -> None:
    if message_bytes > MAX_MESSAGE_BYTES:
        raise BadFrameError(f"a message of {message_bytes:.0f} bytes is past the limit of 8 MiB")


@dataclass(frozen=True)
class Messages:
    """Messages of one length, decoded."""

    table: Table
    """A row for each sample."""
    sequence: Table | None
    """A number for each message, if the format has one."""
    samples_each: int


class WireFormat(ABC):
    """One variant of a wire format, for samples of one width."""

    types: list[np.dtype[Any]]
    """Of one sample's values."""
    lacks_last_value = False
    """Whether a sample's last value is cut off on the way, and so reads as NaN."""
    states_length = True
    """Whether a message says where it ends."""

    @abstractmethod
    def decode(self, data: bytes) -> tuple[list[Messages], int]:
        """The whole messages at the start of a stream, and how many bytes they take."""

    @abstractmethod
    def decode_datagram(self, datagram: bytes) -> list[Messages]:
        """A datagram holds whole messages, or counts for nothing."""

    @abstractmethod
    def decode_alike(self, datagrams: Sequence[bytes]) -> Messages | None:
        """Many datagrams in one pass; `None` unless all are sound and laid out alike."""

    @abstractmethod
    def encode(self, table: Table, first: int, per_frame: int, unix_s: float) -> list[bytes]:
        """Frames of `per_frame` samples; the last may be short. `first` numbers the first row."""

    @abstractmethod
    def message_bytes(self, data: bytes) -> int | None:
        """The length that the first message of a stream states, whether or not it fits the frame.

        `None` if too little has come to tell.
        """

    def is_too_long(self, frames: Sequence[bytes]) -> bool:
        """Whether the format's usual reader would misread one of these."""
        return False
