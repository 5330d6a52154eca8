"""The tree of arrays that a MAT, HDF5 or MDF file holds, whatever its encoding."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from orchestrator.signals import Array

ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Matrix:
    """A matrix of numbers, left on disk where that is possible."""

    shape: tuple[int, int]
    read: Callable[[slice, slice], Array]
    """Gives these rows and columns."""
    unit: str = ""
    label: str = ""
    """What the file calls it, where that is more than its place in the tree."""
    units: tuple[str, ...] = ()
    """Of each of its channels, if they have their own."""

    @classmethod
    def of(cls, values: Array) -> "Matrix":
        """From an array in memory with at most two dimensions."""
        matrix = values.reshape(-1, 1) if values.ndim < 2 else values
        return cls((matrix.shape[0], matrix.shape[1]), lambda rows, columns: matrix[rows, columns])

    def turned(self) -> "Matrix":
        """With its rows as columns."""
        return replace(self, shape=self.shape[::-1], read=lambda r, c: self.read(c, r).T)


@dataclass(frozen=True)
class Text:
    """Characters, row by row."""

    rows: tuple[str, ...]


@dataclass(frozen=True)
class Unread:
    """Something that may hold signals, but cannot be read."""

    why: str


Entry: TypeAlias = "dict[str, Entry] | list[Entry] | Matrix | Text | Unread"


def text_of(node: "Entry | None") -> str:
    return node.rows[0].strip("\0 ") if isinstance(node, Text) and node.rows else ""


def texts_of(node: Entry) -> tuple[str, ...]:
    if isinstance(node, list):
        return tuple(map(text_of, node))
    return tuple(row.strip("\0 ") for row in node.rows) if isinstance(node, Text) else ()


def number_of(node: "Entry | None") -> float | None:
    if isinstance(node, Matrix) and node.shape == (1, 1):
        return float(node.read(ALL, ALL)[0, 0])
    return None


def characters(codes: Array) -> Text:
    """From a matrix of character codes."""
    wide = np.ascontiguousarray(codes, "<u2")
    return Text(tuple(row.tobytes().decode("utf-16-le", "replace") for row in wide))
