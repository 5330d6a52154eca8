"""Requests that may have to be sent again. Past a budget they wait on disk."""

import tempfile
from collections.abc import Iterator, MutableMapping
from typing import IO

MEMORY_BYTES = 2**24


class History(MutableMapping[int, bytes]):
    """It grows while a node is away, or if an estimator has no checkpoints."""

    def __init__(self, memory_bytes: int = MEMORY_BYTES) -> None:
        self._room_bytes = memory_bytes
        self._frames: dict[int, bytes | range] = {}
        self._file: IO[bytes] | None = None
        self._spilled = 0

    def __setitem__(self, sequence: int, frame: bytes) -> None:
        if len(frame) <= self._room_bytes:
            self._room_bytes -= len(frame)
            self._frames[sequence] = frame
            return
        if self._file is None:
            # It has no name, so not even `kill -9` leaves it behind.
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
        start = self._file.seek(0, 2)
        self._frames[sequence] = range(start, start + self._file.write(frame))
        self._spilled += 1

    def __getitem__(self, sequence: int) -> bytes:
        entry = self._frames[sequence]
        if isinstance(entry, bytes):
            return entry
        assert self._file is not None
        self._file.seek(entry.start)
        return self._file.read(len(entry))

    def __delitem__(self, sequence: int) -> None:
        entry = self._frames.pop(sequence)
        if isinstance(entry, bytes):
            self._room_bytes += len(entry)
            return
        self._spilled -= 1
        if not self._spilled:
            self.close()

    def __iter__(self) -> Iterator[int]:
        return iter(self._frames)

    def __len__(self) -> int:
        return len(self._frames)

    @property
    def disk_bytes(self) -> int:
        return self._file.seek(0, 2) if self._file else 0

    def close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            file.close()
