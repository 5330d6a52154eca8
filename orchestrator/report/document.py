"""What a report says, apart from whether a browser or Matplotlib draws it."""

import shlex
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
DOUBTED = "not to be trusted"

Style = Literal["line", "dotted", "dashed", "markers", "rings", "joined", "stems"]


def colour(place: int) -> str:
    return COLOURS[place % len(COLOURS)]


def darker(hex_colour: str) -> str:
    """For a true value that is drawn over its estimate."""
    return "#" + bytes(part // 2 for part in bytes.fromhex(hex_colour[1:])).hex()


def command_text(*words: object) -> str:
    """An `mmc-hil` command, quoted for a POSIX shell."""
    return shlex.join(["mmc-hil", *map(str, words)])


@dataclass(frozen=True)
class Extremes:
    """The least and the greatest value of stretches whose samples are left out."""

    x: Array
    """By [stretch, 2]: where each begins and ends."""
    low: Array
    high: Array
    band: Array | None = None
    """The most that the series' own `band` was in each."""


@dataclass(frozen=True)
class Series:
    """One signal of a chart. Its line breaks where `y` is NaN."""

    name: str
    x: Array
    y: Array
    colour: str = COLOURS[0]
    style: Style = "line"
    band: Array | None = None
    """Half the width of a band around `y`, or the length of an error bar on a marker."""
    listed: bool = True
    """Whether the legend shows it."""
    extremes: Extremes | None = None
    """Drawn as a band. A line through them would look like a waveform that never was."""


@dataclass(frozen=True)
class Heatmap:
    """A value of every module over time, as a colour."""

    x: Array
    z: Array
    """By [module, x], centred on zero."""
    z_label: str


View = list[Series] | Heatmap
Tone = Literal["good", "doubtful", "bad"]


@dataclass(frozen=True)
class Chart:
    """One pair of axes, with one or more views to draw on them."""

    key: str
    """Names its element and its file."""
    title: str
    y_label: str
    """If it is empty, each view's name is its label."""
    views: dict[str, View]
    """A reader picks one by name."""
    x_label: str = TIME_AXIS
    log_y: bool = False
    note: str = ""
    marks: list[tuple[float, str]] = field(default_factory=list)
    """Vertical lines, and their labels."""
    doubted: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    """By view: from when to when its estimates are not to be trusted."""
    opens_with: str = ""
    """The view that is shown at first, if not the first."""
    first_view_only: bool = False
    """Whether only the first view is saved as a figure."""
    counted_x: bool = False
    """Whether x takes only whole numbers."""
    dated_x: bool = False
    """Whether x is a date, in milliseconds since 1970 in UTC."""
    x_names: list[str] = field(default_factory=list)
    """If x counts choices from 1: their names."""


@dataclass(frozen=True)
class Table:
    """Rows of text under headings."""

    title: str
    headings: list[str]
    rows: list[list[str]]
    note: str = ""
    sortable: bool = False
    """Whether a reader can sort it. It may then be long, and only a whole page can show it."""


@dataclass(frozen=True)
class Document:
    """A whole page: its verdict, and its charts and tables in order."""

    title: str
    verdict: str
    tone: Tone
    sections: list[Chart | Table]
    headlines: list[tuple[str, str]] = field(default_factory=list)
    """Figures, and what they are."""
    signs: list[str] = field(default_factory=list)
    """What a reader must know before any figure."""
    warnings: list[str] = field(default_factory=list)
    scope: str = ""
    """What part of a run it shows, if not all."""
    span_s: tuple[float, float] | None = None
    """The time that every time axis spans at first. Without it, each spans its own lines."""
    close_ups: list[tuple[str, float, float]] = field(default_factory=list)
    """Stretches of time that a reader can jump to: a label, and from when to when."""
    next_step: str = ""
    next_command: str = ""
    """The page ends with these two: what to do next, in words and as a command."""
