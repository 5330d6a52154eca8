"""Turn a failed validation into lines that name the key and the cause."""

import difflib
from collections.abc import Iterator, Sequence
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from orchestrator.scenario.units_hint import units_hint

_MAX_LINES = 8
_MAX_WORDED = 100  # finding the nearest key takes a millisecond
_UNION_TAGS = ("<number>", "<list>", "bool", "int", "float", "str", "constrained-int")


def complaints(model: type[BaseModel], error: ValidationError) -> list[str]:
    """One line for each wrong key. A misspelt key is not also reported as missing."""
    lines: dict[str, str] = {}
    problems = sorted(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    suggested = set()
    for problem in problems[:_MAX_WORDED]:
        path = [part for part in problem["loc"] if part not in _UNION_TAGS]
        place = _dotted(path)
        if problem["type"] == "extra_forbidden":
            nearest = _nearest(model, path)
            suggested.add(nearest)
            cause = "unknown key" + (f"; did you mean {nearest}?" if nearest else "")
        elif problem["type"] == "missing":
            if place in suggested:
                continue
            cause = "it is missing"
        elif problem["type"] == "value_error":
            cause = str(problem["ctx"]["error"])
        else:
            cause = "should be a table" if problem["type"] == "model_type" else problem["msg"]
            cause = f"{cause.removeprefix('Input ')}, not {problem['input']!r:.60}"
            if problem["type"] == "float_type" and isinstance(problem["input"], str):
                cause += units_hint(problem["input"])
        lines.setdefault(place, f"{place}: {cause}" if place else cause)
    found = list(lines.values())
    more = len(found[_MAX_LINES:]) + len(problems[_MAX_WORDED:])
    return found[:_MAX_LINES] + ([f"and {more} more"] if more else [])


def _dotted(path: Sequence[str | int]) -> str:
    parts = (f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in path)
    return "".join(parts).removeprefix(".")


def _nearest(model: type[BaseModel], path: Sequence[str | int]) -> str | None:
    """The same key in another table, or else the most similar one in this table."""
    table = model
    for part in path[:-1]:
        if part in table.model_fields:
            table = next(tables_in(table.model_fields[str(part)].annotation), table)
    key = str(path[-1]).lower()
    keys = list(table.model_fields)
    similar = difflib.get_close_matches(key, keys, n=1, cutoff=0.8)
    if not similar and key not in keys:
        if key in model.model_fields:
            return key
        for name, field in model.model_fields.items():
            if any(key in other.model_fields for other in tables_in(field.annotation)):
                return f"{name}.{key}"
    similar = similar or difflib.get_close_matches(key, keys, n=1, cutoff=0.5)
    return _dotted([*path[:-1], similar[0]]) if similar else None


def tables_in(annotation: Any) -> Iterator[type[BaseModel]]:  # noqa: ANN401
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from tables_in(inner)
