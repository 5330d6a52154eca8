"""What a report says, apart from whether a browser or Matplotlib draws it."""

from dataclasses import dataclass, field
from typing import Literal

from orchestrator.signals import Array

# Okabe and Ito's colours, which stay apart for colour-blind readers, and five darker ones.
COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555"),
    *("#882255", "#999933", "#332288", "#117733", "#8c564b"),
)
INK = "#222222"
"""For true and measured values, beside the colours of estimates."""
TIME_AXIS = "time (s)"


def colour(place: int) -> str:
    return COLOURS[place % len(COLOURS)]


@dataclass(frozen=True)
class Series:
    name: str
    x: Array
    y: Array
    colour: str = COLOURS[0]
    style: Literal["line", "dotted", "markers", "rings", "joined"] = "line"
    band: Array | None = None
    """Half the width of a band around `y`."""
    listed: bool = True
    """Whether the legend shows it."""


@dataclass(frozen=True)
class Heatmap:
    x: Array
    z: Array
    """By [module, x], centred on zero."""
    z_label: str


@dataclass(frozen=True)
class Chart:
    key: str
    """Names its element and its file."""
    title: str
    y_label: str
    """If it is empty, each view's name is its label."""
    views: dict[str, list[Series] | Heatmap]
    """A reader picks one by name; the first is shown at first."""
    x_label: str = TIME_AXIS
    log_y: bool = False
    note: str = ""
    marks: list[tuple[float, str]] = field(default_factory=list)
    """Vertical lines, and their labels."""
    first_view_only: bool = False
    """Whether only the first view is saved as a figure."""


@dataclass(frozen=True)
class Table:
    title: str
    headings: list[str]
    rows: list[list[str]]
    note: str = ""


@dataclass(frozen=True)
class Document:
    title: str
    verdict: str
    tone: Literal["good", "doubtful", "bad"]
    sections: list[Chart | Table]
    headlines: list[tuple[str, str]] = field(default_factory=list)
    """Figures, and what they are."""
    warnings: list[str] = field(default_factory=list)
