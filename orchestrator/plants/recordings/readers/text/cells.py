"""Cells of text: how a line splits into them, and which number each one spells."""

import csv
import math
import re
from collections.abc import Iterable

from orchestrator.plants.recordings.readers.dates import clock_time_s

_MISSING = {
    *("", "-", "--", "---", "na", "n/a", "nan", "-nan", "null", "none"),
    *("#n/a", "#nv", "#num!", "#value!", "#div/0!", "inf", "+inf", "-inf", "infinity"),
    # Over the range, as instruments write it.
    *(sign + mark for sign in ("", "+", "-") for mark in ("∞", "over", "overload", "ovld", "ol")),
    *(sign + mark for sign in ("", "+", "-") for mark in ("overrange", "over range", "overflow")),
}
_WORDS = dict.fromkeys(_MISSING, math.nan) | {
    **dict.fromkeys(("true", "wahr", "vrai", "on", "high"), 1.0),
    **dict.fromkeys(("false", "falsch", "faux", "off", "low"), 0.0),
}
_GROUPED = {
    decimal: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}'\u2019\s]\d{{3}})+([{decimal}]\d*)?")
    for decimal, other in (".,", ",.")
}
_C_RUNTIME_MARK = re.compile(r"[+-]?1[.,]#(INF|IND|QNAN|SNAN)\w*")
_WORD = re.compile("0x[0-9a-f]{1,16}|0b[01]{1,64}", re.IGNORECASE)  # a logic analyser's lines
_FORTRAN = re.compile(r"([+-]?\d*\.\d+)(?:[dD]([+-]?\d+)|([+-]\d{3}))")


def split_cells(line: str, separator: str) -> list[str]:
    """A separator of " " stands for any run of white space."""
    if '"' not in line:
        cells = line.split(None if separator == " " else separator)
    else:
        line = line.replace("\t", " ").strip() if separator == " " else line
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    return [cell.strip() for cell in cells]


def opens_quote(line: str) -> bool:
    """Whether the line ends inside a quoted cell, which the next line continues."""
    return line.count('"') % 2 == 1 and re.search(r'(^|[,;\t|])"([^"]|"")*$', line) is not None


def parse_number(cell: str, decimal: str) -> float | None:
    """NaN for a missing value, and `None` for text."""
    if "_" not in cell and (decimal == "." or "." not in cell) and not cell.endswith(","):
        try:
            return float(cell.replace(decimal, "."))
        except ValueError:
            pass
    if (word := _WORDS.get(cell.casefold())) is not None:
        return word
    if cell[0] in "−'":  # a typeset minus, or a spreadsheet's mark for text
        return parse_number(cell.lstrip("'").replace("−", "-"), decimal)
    if _GROUPED[decimal].fullmatch(cell):
        return float(re.sub(rf"[^\d{decimal}+-]", "", cell).replace(decimal, "."))
    if _WORD.fullmatch(cell):
        return float(int(cell, 0))
    if fortran := _FORTRAN.fullmatch(cell):  # it drops the E before three digits
        return float(f"{fortran[1]}e{fortran[2] or fortran[3]}")
    return math.nan if _C_RUNTIME_MARK.fullmatch(cell) else clock_time_s(cell)


def kind_of(cell: str) -> str:
    """One of `number`, `missing` and `text`, with either decimal mark."""
    value = parse_number(cell, ".")
    if value is None and (value := parse_number(cell, ",")) is None:
        return "text"
    return "missing" if math.isnan(value) else "number"


def decimal_mark(cells: Iterable[str], separator: str) -> str | None:
    """The mark that these numbers use; `None` if they read either way, as 1,234 does."""
    votes, seen = {".": 0, ",": 0}, set()
    for cell in cells:
        if marks := [mark for mark in votes if mark in cell]:
            fitting = [mark for mark in votes if parse_number(cell, mark) is not None]
            if len(fitting) == 1:
                votes[fitting[0]] += 1
            elif fitting and ":" not in cell:
                seen.update(marks)
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    # Semicolons usually go with decimal commas, and other separators with points.
    usual = "," if separator == ";" else "."
    return usual if seen <= {usual} else None
