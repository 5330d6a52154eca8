"""Tell from a rig's first frames which variant of its format it speaks, or which other format."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, get_args

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.rig.wire.base import BadFrameError, Messages, UnsoundError, WireFormat
from orchestrator.plants.rig.wire.formats import formats_for
from orchestrator.plants.rig.wire.frame_layout import FrameLayout
from orchestrator.scenario.rig_keys import FormatName, RigSettings
from plant_models.errors import InputError

_PROOF_SAMPLES = 3
_LONGEST_STEP = 1000  # sample periods, between two samples that count as proof
_EXAMINED_BYTES = 2**18


def choose_variant(
    layout: FrameLayout, formats: Sequence[WireFormat], pieces: Sequence[bytes], *, whole: bool
) -> int | None:
    """`None` while several may fit. `pieces` are `whole` datagrams, or the start of a stream."""
    tables, faults = {}, []
    for variant, each in enumerate(formats):
        try:
            tables[variant] = _sound_samples(layout, each, pieces, whole)
        except BadFrameError as error:
            faults.append(error)
    if not tables:
        raise next((each for each in faults if isinstance(each, UnsoundError)), faults[0])
    for variant, table in tables.items():
        if len(table) and (len(tables) == 1 or _proves_itself(layout, table)):
            return variant
    return None


def describe_frame(layout: FrameLayout, data: bytes, *, whole: bool) -> str | None:
    """The keys under which a frame that did not fit can be read, as a URL's query has them."""
    if data.lstrip()[:1] in (b"[", b"{") and data.isascii():
        return None if layout.settings.format == "json" else "format=json"
    data = data if whole else data[:_EXAMINED_BYTES]
    for query, each in _other_formats(layout.width, with_raw=False):
        if _fits(layout, each, data, whole):
            return query
    # A header shows its format even if the number of values is another.
    for query, each in _other_formats(1, with_raw=False):
        with contextlib.suppress(BadFrameError):
            found = _messages(each, data, whole)
            if found and found[0].samples_each >= _PROOF_SAMPLES:
                return f"{query} with {found[0].samples_each} values"
    for query, each in _other_formats(layout.width, with_raw=True):
        if _fits(layout, each, data, whole):
            return query
    return None


def _other_formats(width: int, *, with_raw: bool) -> Iterator[tuple[str, WireFormat]]:
    """Either the formats with a header, or `raw`. Each one's defaults come first."""
    choices: list[dict[str, Any]] = [
        order | types
        for order in ({}, {"byte_order": "little"}, {"byte_order": "big"})
        for types in ({}, {"types": "float32"})
    ]
    for name in get_args(FormatName):
        if name == "json" or (name == "raw") != with_raw:
            continue
        for keys in ({"format": name} | choice for choice in choices):
            query = "&".join(f"{key}={value}" for key, value in keys.items())
            with contextlib.suppress(InputError):
                for each in formats_for(RigSettings(**keys), [""] * width):
                    yield query, each


def _fits(layout: FrameLayout, each: WireFormat, data: bytes, whole: bool) -> bool:
    try:
        return len(_sound_samples(layout, each, [data], whole)) > 0
    except BadFrameError:
        return False


def _messages(each: WireFormat, data: bytes, whole: bool) -> list[Messages]:
    return each.decode_datagram(data) if whole else each.decode(data)[0]


def _sound_samples(
    layout: FrameLayout, each: WireFormat, pieces: Sequence[bytes], whole: bool
) -> Table:
    tables = [found.table for piece in pieces for found in _messages(each, piece, whole)]
    table = np.concatenate([np.empty((0, layout.width)), *tables])
    if each.lacks_last_value:
        table[:, -1] = 0
    table = table[:, layout.map.positions]
    if len(table) and (cause := layout.fault(table)):
        raise UnsoundError(cause)
    return table


def _proves_itself(layout: FrameLayout, table: Table) -> bool:
    """Zeros are sound in any type, but a misread clock does not run, nor a misread gate switch."""
    if len(table) < _PROOF_SAMPLES:
        return False
    for name, periods in (("counter", 1.0), ("time", layout.sample_hz)):
        if (clock := layout.map.column(name, table[-_PROOF_SAMPLES:])) is not None:
            steps = np.diff(clock) * periods
            return bool(((steps > 0.5) & (steps < _LONGEST_STEP)).all())
    gates = layout.map.block(0, table).gates
    return bool((gates != gates[0]).any())
