"""Find the signals in a tree of arrays, with the names and units that stand beside them."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from orchestrator.plants.recordings.readers.arrays.stated_units import UNIT_KEY, with_units
from orchestrator.plants.recordings.readers.arrays.variables import (
    ALL,
    Entry,
    Matrix,
    Text,
    Unread,
    number_of,
    text_of,
    texts_of,
)
from orchestrator.plants.recordings.readers.source import Column, Source, Timebase
from orchestrator.plants.recordings.readers.units import is_time_name
from orchestrator.results.wording import some_of

_VALUE_FIELDS = ("values", "Data", "data")
_LABEL_FIELDS = ("label", "Name", "name", "title")
_TITLES = re.compile("(names|labels|columns)$", re.IGNORECASE)
STATED_CLOCKS = (("Tinterval", "Tstart"), ("XInc", "XOrg"))  # PicoScope, Keysight
STATED_SCALE = ("YInc", "YOrg")  # Keysight


@dataclass(frozen=True, eq=False)
class FoundArray:
    """An array that may hold signals."""

    path: str
    """As MATLAB would address it, such as `rec.Y(2).Data`."""
    variable: Matrix
    column: Column
    """Its timebase is the one that its structure states, if any."""
    time_path: str | None = None
    """Where its times are, if its structure says so."""
    titles: tuple[str, ...] = ()
    """The names of a matrix's channels, if a list of them stands beside it."""


def find_arrays(source: Source, tree: dict[str, Entry]) -> list[FoundArray]:
    """Those of `recording.group`, or else all. The source is told what was skipped."""
    walk = _Walk(source)
    found = list(walk.structure("", tree, Timebase()))
    source.skipped += walk.skipped
    if walk.unread:
        source.warn(f"these cannot be read: {some_of(walk.unread, 50)}")
    if not found:
        held = some_of(walk.unread + walk.skipped, 20) or "nothing"
        raise source.error(f"it has no arrays of numbers; it holds: {held}")
    if (group := source.settings.group) is not None:
        chosen = [each for each in found if f"{each.path}.".startswith((f"{group}.", f"{group}("))]
        if not chosen:
            paths = some_of([each.path for each in found], 60)
            raise source.error(f"it has no variable {group!r}; it has: {paths}")
        found = chosen
    # Blocks' outputs are all called Out1 or Value, so a name that repeats gives way to a longer.
    counts = Counter(each.column.name for each in found)
    return [_with_longer_name(each) if counts[each.column.name] > 1 else each for each in found]


def _with_longer_name(found: FoundArray) -> FoundArray:
    column = found.column
    name, *others = (*column.aliases, column.name)
    return replace(found, column=replace(column, name=name, aliases=tuple(others)))


class _Walk:
    """One pass through a tree, which notes what it passes over."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.skipped: list[str] = []
        self.unread: list[str] = []

    def node(self, path: str, node: Entry, stated: Timebase) -> Iterator[FoundArray]:
        if isinstance(node, dict):
            yield from self.structure(path, node, stated)
        elif isinstance(node, list):
            for item_path, item in _items(path, node):
                yield from self.node(item_path, item, stated)
        elif isinstance(node, Unread):
            self.unread.append(f"{path} ({node.why})")
        elif isinstance(node, Text):
            self.skipped.append(f"{path} (text)")
        elif min(node.shape) == 0 or max(node.shape) == 1:
            self.skipped.append(f"{path} ({'one number' if min(node.shape) else 'empty'})")
        else:
            column = Column.titled(node.label or path.rpartition(".")[2], node.unit)
            if node.label:
                column = replace(column, aliases=(path, *column.aliases))
            yield FoundArray(path, node, replace(column, name=node.label or path, timebase=stated))

    def structure(
        self, path: str, fields: dict[str, Entry], stated: Timebase
    ) -> Iterator[FoundArray]:
        prefix, used, applied = f"{path}." if path else "", set(), []
        fields = with_units(fields)
        for step, start in STATED_CLOCKS:
            if (step_s := number_of(fields.get(step))) is not None:
                stated = Timebase(step_s=step_s, start_s=number_of(fields.get(start)) or 0.0)
                used = {step, start}
        self._point_out_counts(prefix, fields)
        if _is_controldesk(fields):
            yield from self._controldesk(prefix, fields)
            used |= {"X", "Y"}
        elif path and (key := _value_field(fields)):
            yield from self._signal(path, fields, key, stated)
            # The rest of its single numbers and texts only describe the signal.
            used |= {key} | {k for k, each in fields.items() if _describes(each)}
            applied = _unit_fields(fields)
        if titled := _titled_matrix({k: each for k, each in fields.items() if k not in used}):
            key, titles_key = titled
            for found in self.node(prefix + key, fields[key], stated):
                yield replace(found, titles=texts_of(fields[titles_key]))
            used |= set(titled)
        for key, each in fields.items():
            if key not in applied and (_describes(each) or UNIT_KEY.fullmatch(key)):
                self._source.unapplied[prefix + key] = _stated(each)
            if key not in used:
                yield from self.node(prefix + key, each, stated)

    def _point_out_counts(self, prefix: str, fields: dict[str, Entry]) -> None:
        scale, offset = (number_of(fields.get(key)) for key in STATED_SCALE)
        for key, each in fields.items() if scale else ():
            if not isinstance(each, Matrix) or min(each.shape) == 0 or _describes(each):
                continue
            if each.read(slice(0, 1), slice(0, 1)).dtype.kind in "iu":
                self._source.warn(
                    f"{prefix}{key} may be raw counts; if so, its channel needs "
                    f"scale = {scale:.9g}, offset = {offset or 0:.9g}"
                )

    def _signal(
        self, path: str, fields: dict[str, Entry], key: str, stated: Timebase
    ) -> Iterator[FoundArray]:
        """Values with a label beside them, as in Simulink's structures and time series."""
        values = fields[key]
        if isinstance(values, Matrix):
            unit = _first_text(fields, _unit_fields(fields)) or values.unit
            holder = path.removesuffix(".signals")  # To Workspace names it after its variable
            label = _first_text(fields, _LABEL_FIELDS).strip("<>")
            values = replace(values, unit=unit, label=label or holder.rpartition(".")[2])
        for found in self.node(f"{path}.{key}", values, stated):
            aliases = (*found.column.aliases, path.removesuffix(".signals"), key)
            if owner := text_of(fields.get("Path")):
                aliases = (f"{owner}/{found.column.name}", *aliases)
            yield replace(found, column=replace(found.column, aliases=aliases))

    def _controldesk(self, prefix: str, fields: dict[str, Entry]) -> Iterator[FoundArray]:
        """dSPACE's recording: X holds each raster's times, and a signal's XIndex says which."""
        rasters = []
        for path, item in _items(f"{prefix}X", fields["X"]):
            assert isinstance(item, dict)
            rasters.append(f"{path}.Data")
            yield from self._signal(path, item | {"label": Text(("time",))}, "Data", Timebase())
        for path, item in _items(f"{prefix}Y", fields["Y"]):
            assert isinstance(item, dict)
            index = int(number_of(item.get("XIndex")) or len(rasters) == 1)
            time_path = rasters[index - 1] if 1 <= index <= len(rasters) else None
            for found in self._signal(path, item, "Data", Timebase()):
                yield replace(found, time_path=time_path)


def _items(path: str, node: Entry) -> list[tuple[str, Entry]]:
    items = node if isinstance(node, list) else [node]
    return [(path if len(items) == 1 else f"{path}({k})", each) for k, each in enumerate(items, 1)]


def _is_controldesk(fields: dict[str, Entry]) -> bool:
    return {"X", "Y"} <= fields.keys() and all(
        isinstance(item, dict) and "Data" in item
        for key in "XY"
        for _, item in _items(key, fields[key])
    )


def _titled_matrix(fields: dict[str, Entry]) -> tuple[str, str] | None:
    """The keys of a matrix and of its list of names, if there is just one such pair."""
    lists = {key: len(texts_of(each)) for key, each in fields.items() if _TITLES.search(key)}
    pairs = [
        (key, titles_key)
        for titles_key, count in lists.items()
        for key, each in fields.items()
        if isinstance(each, Matrix) and 1 < count == min(each.shape)
    ]
    return pairs[0] if len(pairs) == 1 else None


def _value_field(fields: dict[str, Entry]) -> str | None:
    described = any(k in fields for k in (*_LABEL_FIELDS, *_unit_fields(fields), "dimensions"))
    described |= len(fields) == 2 and any(map(is_time_name, fields))
    keys = (key for key in _VALUE_FIELDS if isinstance(fields.get(key), Matrix))
    return next(keys, None) if described else None


def _unit_fields(fields: dict[str, Entry]) -> list[str]:
    return [key for key in fields if (match := UNIT_KEY.fullmatch(key)) and not match[1]]


def _stated(node: Entry) -> object:
    if isinstance(node, dict):
        return [*map(text_of, node.values())]
    return node.read(ALL, ALL) if isinstance(node, Matrix) and _describes(node) else texts_of(node)


def _describes(node: Entry) -> bool:
    return isinstance(node, Text) or (isinstance(node, Matrix) and max(node.shape) <= 2)


def _first_text(fields: dict[str, Entry], keys: Sequence[str]) -> str:
    return next(filter(None, (text_of(fields.get(key)) for key in keys)), "")
