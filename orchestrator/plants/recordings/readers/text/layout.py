"""Work out from a text file's first lines where its names, units and numbers are."""

import contextlib
import math
import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from orchestrator.plants.recordings.readers.source import MAX_COLUMNS, Source, check_width
from orchestrator.plants.recordings.readers.text.cells import (
    decimal_mark,
    kind_of,
    opens_quote,
    parse_number,
    split_cells,
)
from orchestrator.plants.recordings.readers.text.lines import read_lines
from orchestrator.plants.recordings.readers.text.names import (
    KEYED_HEADERS,
    are_added_remarks,
    ends_empty,
    find_header,
    find_units,
    labelled_values,
    surplus_names,
    whole_names,
)
from orchestrator.results.wording import some_of
from orchestrator.scenario.recording_keys import RecordingSettings
from plant_models.errors import InputError

HEAD_LINES = 1000
_HEAD_CHARACTERS = 2**21
_SAMPLE_CHARACTERS = 2**16
_SEPARATORS = ("\t", ";", "|", ",", " ")
_COMMENT = re.compile(r"\s*(#+|%|//)(?![A-Z/0]+!?(\W|$)) *")  # but not a spreadsheet's #N/A


@dataclass(frozen=True)
class Layout:
    """Where a text file's names, units and numbers are, and how they are written."""

    separator: str
    decimal: str
    names: list[str]
    """Empty if the file has no header."""
    units: list[str]
    preamble: list[list[str]]
    """The cells of every line above the numbers."""
    first_line: int
    first_row: list[str]
    numeric: list[int]
    """The positions of the columns that hold numbers."""
    width: int
    """The cells in a usual row."""
    labelled: dict[str, str] = field(default_factory=dict)
    """What else stands beside each name, by `name.label`."""
    warnings: tuple[str, ...] = ()

    @property
    def is_lvm(self) -> bool:
        return bool(self.preamble) and self.preamble[0][0].startswith("LabVIEW Measurement")

    def keyed(self, key: str) -> list[str]:
        """The line of the preamble that starts with `key`, or nothing."""
        return next((row for row in self.preamble if row[0].casefold() == key.casefold()), [])

    def number(self, source: Source, row: list[str], position: int) -> float:
        """From a line of the preamble."""
        cell = row[position] if position < len(row) else ""
        value = parse_number(cell, self.decimal)
        if value is None:  # rows of whole numbers do not show the decimal mark
            value = parse_number(cell, "," if self.decimal == "." else ".")
        if value is None or not math.isfinite(value):
            raise source.error(f"its {row[0]} line has {cell!r} where a number belongs")
        return value


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def find_layout(path: Path, settings: RecordingSettings) -> Layout:
    head = _head(path, settings.encoding)
    sample = _sample([line for line in head.values() if not is_comment(line)])
    stated_separator, stated_decimal = _stated_marks(list(head.values()))
    separator = settings.separator or stated_separator or _separator(sample)
    rows = {}
    for number, line in head.items():
        cells = split_cells(_COMMENT.sub("", line, 1) if is_comment(line) else line, separator)
        check_width(path, len(cells))
        if any(cells):
            rows[number] = cells
    numeric, width = _shape([split_cells(line, separator) for line in sample])
    lines = [n for n in rows if n > (settings.header_line or 0) and not is_comment(head[n])]
    if any(row[0] in KEYED_HEADERS for row in rows.values()):
        lines = [n for n in lines if kind_of(rows[n][0]) != "text"]
    start = _first_numbers(lines, rows, numeric)
    if start is None:
        raise InputError(
            f"{path}: found no rows of numbers in its first {HEAD_LINES} lines"
            if rows
            else f"{path}: it is empty"
        )
    above = {number: row for number, row in rows.items() if number < start}
    header = find_header(above, numeric) if settings.header_line is None else settings.header_line
    if header and header not in above:
        raise InputError(f"{path}: recording.header_line is {header}, but that line is empty")
    numbers = [row for number, row in rows.items() if number >= start]
    names, preamble, warnings = above.get(header, []), list(above.values()), []
    if names and names[0] not in KEYED_HEADERS:
        line = _COMMENT.sub("", head[header], 1) if is_comment(head[header]) else head[header]
        names = above[header] = whole_names(names, line, separator, numeric[-1] + 1)
        if last_names := surplus_names(names, numbers):
            surplus = f"line {header} has {len(names)} names, but the rows have {width} cells"
            if settings.header_line is None and not are_added_remarks(names, last_names):
                raise InputError(
                    f"{path}: {surplus}. If a name holds the separator, put it in quotes; if the "
                    f"last names have no values, set recording.header_line = {header}"
                )
            warnings.append(f"{surplus}; the last names are taken to have no values")
        elif ends_empty(names, numbers):
            warnings.append(
                f"{names[-1]} has no values; if that is because a name holds the separator, the "
                "names after it are shifted, so put it in quotes"
            )
    if names and numeric[-1] >= len(names):
        raise InputError(
            f"{path}: line {header} names {len(names)} columns, but the rows have "
            f"{numeric[-1] + 1}. If commas mark decimals, save it with another separator; "
            "if the names are elsewhere, set recording.header_line (0 for none)"
        )
    # A channel that ends early may have no number in the sampled lines.
    early = {k for k, cell in enumerate(rows[start][: len(names)]) if kind_of(cell) == "number"}
    early -= set(numeric)
    numeric = sorted({*numeric, *(k for k in early if names[k] and _ends_early(k, rows, start))})
    decimal = settings.decimal or stated_decimal or _decimal(path, numbers, separator)
    units = find_units(above, header)
    last = above[max(above)] if names and names[0] not in KEYED_HEADERS else names
    if last not in (names, units) and "number" in _kinds(last, numeric):  # a damaged first row?
        warnings.append(f"a line below its names is skipped: {some_of(last, 4)[:80]}")
    first_row = rows[start]
    return Layout(
        separator,
        decimal,
        names,
        units,
        preamble,
        start,
        first_row,
        numeric,
        width,
        labelled_values(above, header),
        tuple(warnings),
    )


def _head(path: Path, encoding: str | None) -> dict[int, str]:
    """The first lines that are not blank, by number."""
    head: dict[int, str] = {}
    size = last = 0
    with contextlib.closing(read_lines(path, encoding)) as chunks:
        for chunk in chunks:
            for number, line in enumerate(chunk.lines, chunk.first):
                if last and number - last < 4 and opens_quote(head[last]) and '"' in line:
                    head[last] += " " + line
                elif line.strip():
                    head[last := number] = line
                size += len(line) + 1
                if len(head) >= HEAD_LINES or size > _HEAD_CHARACTERS:
                    return head
    return head


def _sample(lines: list[str]) -> list[str]:
    """Lines that are most likely rows of numbers: some with digits, from the last one up."""
    sample: list[str] = []
    size = 0
    lines = [line for line in lines if re.search(r"\b\d", line)]
    for line in lines[:: -max(1, len(lines) // 50)]:
        sample.append(line)
        size += len(line)
        if len(sample) == 50 or (len(sample) > 2 and size > _SAMPLE_CHARACTERS):
            break
    return sample


def _stated_marks(lines: list[str]) -> tuple[str | None, str | None]:
    """The separator and the decimal mark, which an LVM file states."""
    if not (lines and lines[0].startswith("LabVIEW Measurement")):
        return None, None
    text = "\n".join(lines)
    decimal = re.search(r"^Decimal_Separator.([.,])", text, re.MULTILINE)
    comma = re.search(r"^Separator.Comma", text, re.MULTILINE)
    return "," if comma else "\t", decimal[1] if decimal else None


def _separator(sample: list[str]) -> str:
    def share_of_numbers(separator: str) -> float:
        total = 0.0
        for line in sample[:10]:
            kinds = Counter(map(kind_of, split_cells(line, separator)[:MAX_COLUMNS]))
            if kinds.total() > 1 and kinds["number"]:
                total += kinds["number"] / (kinds["number"] + kinds["text"])
        return total

    return max(_SEPARATORS, key=share_of_numbers)


def _shape(sample: list[list[str]]) -> tuple[list[int], int]:
    """Which columns hold numbers, and the usual count of cells."""
    patterns = [tuple(map(kind_of, row)) for row in sample]
    # In a short file the sample reaches into the preamble, whose lines start with text.
    rows = [row for row in patterns if "number" in row and row[0] != "text"]
    if not rows or len(rows) < len(patterns) / 25:
        rows = [row for row in patterns if "number" in row]
    if not rows:
        return [], 0
    widths = Counter(map(len, rows))
    width = max(widths, key=lambda each: (widths[each], each))
    columns = zip(*(row for row in rows if len(row) == width), strict=True)
    numeric = [k for k, cells in enumerate(columns) if cells.count("number") > cells.count("text")]
    return numeric, width


def _kinds(row: list[str], numeric: list[int]) -> list[str]:
    return [kind_of(row[k]) if k < len(row) else "missing" for k in numeric]


def _first_numbers(lines: list[int], rows: dict[int, list[str]], numeric: list[int]) -> int | None:
    """The first full row, or any damaged or sparse rows just above it."""
    start = None
    for number in lines if numeric else ():
        kinds = _kinds(rows[number], numeric)
        numbers, texts = kinds.count("number"), kinds.count("text")
        if kinds[0] == "text":
            damaged = numbers > max(texts, 3) and _has_decimals(rows[number])
        else:
            damaged = numbers > texts
        if texts and not damaged:
            start = None
        elif numbers:
            start = start or number
            if not texts and numbers > len(numeric) / 2 and len(rows[number]) > numeric[-1]:
                break
    return start


def _ends_early(position: int, rows: dict[int, list[str]], start: int) -> bool:
    cells = (row[position] for n, row in rows.items() if n >= start and position < len(row))
    return kind_of("".join(list(rows.values())[-1][position : position + 1])) == "missing" and all(
        kind_of(cell) != "text" for cell in cells
    )


def _has_decimals(row: list[str]) -> bool:
    """Channels may be named 1, 2 and 3, but not 4808.91."""
    return sum(kind_of(cell) == "number" and not cell.isdigit() for cell in row) > 1


def _decimal(path: Path, rows: list[list[str]], separator: str) -> str:
    cells = [cell for row in rows for cell in row][:20_000]
    if (decimal := decimal_mark(cells, separator)) is None:
        odd = "." if separator == ";" else ","
        example = next(cell for cell in cells if odd in cell and kind_of(cell) == "number")
        raise InputError(
            f"{path}: the {odd!r} in {example} may mark decimals or thousands; "
            'set recording.decimal to "," or "."'
        )
    return decimal
