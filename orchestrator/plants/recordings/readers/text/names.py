"""Which of the lines above a text file's numbers name its columns, and which give their units."""

import re
from collections.abc import Iterator

from orchestrator.plants.recordings.readers.text.cells import kind_of
from orchestrator.plants.recordings.readers.units import (
    has_prefix,
    is_our_name,
    is_time_name,
    is_time_unit,
    looks_like_unit,
)

KEYED_HEADERS = ("X_Value", "TraceName")  # LVM and Yokogawa: keys, then a value for each channel
_LABELLED = re.compile(r"([^\W\d][\w ]{2,30}?) *[:=] *(.*)")
_UNIT_LABEL = re.compile(
    r"(?i)((y|signal|physical|engineering)[ _]?)?(units?|einheit(en)?|unités?)"
)
# Names that may stand over no cells: a column for remarks, and Rigol's clock.
_SPARE_NAME = re.compile(
    r"(?i)(comments?|notes?|remarks?|kommentar|start|increment|)|t(0|Inc) *=.*"
)

Preamble = dict[int, list[str]]
"""The cells of the lines above the numbers, by line number."""


def find_header(above: Preamble, numeric: list[int]) -> int:
    """The last line that can name the columns, or better, one with our names or a time."""

    def merit(number: int) -> tuple[bool, bool, bool, bool, bool, int]:
        row = above[number]
        keyed, timed = row[0] in KEYED_HEADERS, any(map(is_time_name, row))
        ours = any(cell.casefold().startswith(("v_arm_", "v_group_")) for cell in row)
        describes = _is_unit_row(row) or _is_labelled_row(row)
        return len(row) > numeric[-1], keyed, not describes, ours, timed, number

    def names_enough(row: list[str]) -> bool:
        return sum(bool(row[k]) for k in numeric if k < len(row)) > len(numeric) / 2 or (
            len(numeric) > 4 and sum(map(bool, row)) > 3
        )

    return max((n for n, row in above.items() if names_enough(row)), key=merit, default=0)


def whole_names(cells: list[str], line: str, separator: str, width: int) -> list[str]:
    """Put names together again that hold the separator, as `der(x,1)` and `Time [s]` do."""
    if separator == " " and len(cells) > width:
        spaced = re.split(r"\s{2,}|\t", line.strip())
        if len(spaced) == width:
            return [name.strip('"') for name in spaced]
    names: list[str] = []
    for cell in cells:
        is_unit = separator == " " and len(cells) > width and cell.startswith(("[", "("))
        if names and (is_unit or _open_brackets(names[-1]) > 0):
            names[-1] += separator + cell
        else:
            names.append(cell)
    return names if len(names) >= width and not any(map(_open_brackets, names)) else cells


def surplus_names(names: list[str], rows: list[list[str]]) -> list[str]:
    """The last names, if the rows have no cells for them. Any one may be the one too many."""
    width = max(map(len, rows))
    if not names[-1] and not any(row[-1] for row in rows):  # every line ends in a separator
        width -= 1
    return [] if all(map(_SPARE_NAME.fullmatch, names[width:])) else names[width:]


def ends_empty(names: list[str], rows: list[list[str]]) -> bool:
    """Rows that end in a separator would hide one name too many."""
    is_empty = not any("".join(row[len(names) - 1 :]) for row in rows)
    return is_empty and not (_SPARE_NAME.fullmatch(names[-1]) or all(map(_is_ours, names)))


def _is_ours(name: str) -> bool:
    return is_our_name(name) or is_time_name(name)


def are_added_remarks(names: list[str], surplus: list[str]) -> bool:
    """Whether all names with cells are ours, which hold no separator, and no others are."""
    ours = list(map(_is_ours, names))
    return all(ours[: -len(surplus)]) and not any(ours[-len(surplus) :])


def find_units(above: Preamble, header: int) -> list[str]:
    """Those that are labelled as units, or else a row of them below the names or just above."""
    if not header:
        return []
    width = len(above[header])
    labelled = {
        k: text for k, label, text in _labelled(above, header) if _UNIT_LABEL.fullmatch(label)
    }
    below = [row for n, row in above.items() if n > header]
    rows = [row for row in (*below, above.get(header - 1, [])) if _is_unit_row(row)]
    rows += [row for row in below if any(map(has_prefix, row))]
    units = next((row for row in rows if len(row) > 1 and not _is_labelled_row(row)), [])
    if not labelled:
        return units
    return [labelled.get(k) or "".join(units[k : k + 1]) for k in range(width)]


def labelled_values(above: Preamble, header: int) -> dict[str, str]:
    """What stands beside the names, other than units, by `name.label`."""
    return {
        f"{above[header][k]}.{label}": text
        for k, label, text in (_labelled(above, header) if header else ())
        if not _UNIT_LABEL.fullmatch(label)
    }


def _labelled(above: Preamble, header: int) -> Iterator[tuple[int, str, str]]:
    """The column, label and text of cells such as `Unit: kV`, or in a line that starts `Unit`."""
    names = above[header]
    for number, row in above.items():
        fits = number > header or (number < header and len(row) >= len(names) > 2)
        if not fits or names[0] in KEYED_HEADERS:
            continue
        first = _LABELLED.fullmatch(row[0])
        label = first[1] if first else row[0].strip("[]():= ")
        stands_apart = len(row) == len(names) + 1 and (row[-1] or is_time_unit(row[1]))
        if stands_apart and _UNIT_LABEL.fullmatch(label):  # the label stands over no column
            yield from ((k, label, cell) for k, cell in enumerate(row[1:]) if cell)
            continue
        for k, cell in enumerate(row[: len(names)]):
            if (match := _LABELLED.fullmatch(cell)) and match[2]:
                yield k, match[1], match[2]
            elif k and cell:
                yield k, label, cell


def _is_labelled_row(row: list[str]) -> bool:
    labels = [match[1] for cell in row if (match := _LABELLED.fullmatch(cell))]
    # Names such as `Arm: voltage` look the same, but stand over every column.
    is_unit = any(map(_UNIT_LABEL.fullmatch, [*labels, row[0].strip("[]():= ")]))
    return is_unit or (not row[0] and len(labels) == sum(map(bool, row)))


def _is_unit_row(row: list[str]) -> bool:
    filled = [cell for cell in row if cell and kind_of(cell) != "number"]
    return sum(map(looks_like_unit, filled)) > len(filled) / 2


def _open_brackets(name: str) -> int:
    return sum(map(name.count, "([{")) - sum(map(name.count, ")]}"))
