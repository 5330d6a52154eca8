"""The wire formats by name, each with the variants that its senders use."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from orchestrator.plants.rig.wire import binary_format as binary
from orchestrator.plants.rig.wire.base import WireFormat
from orchestrator.plants.rig.wire.binary_format import BinaryFormat
from orchestrator.plants.rig.wire.json_format import JsonFormat
from orchestrator.scenario.rig_keys import MAX_VALUES, RigSettings
from plant_models.errors import InputError

_TYPE = re.compile(r"(?:(\d{1,5}) *\* *)?(float(?:32|64)|u?int(?:8|16|32|64))(?:-(le|be))?")
_VARIANTS = {
    "opal-asyncip": [
        (binary.PACKED, "float64"),
        (binary.PADDED, "float64"),
        (binary.PADDED_AFTER_SPARE, "float64"),
        (binary.PADDED_AND_CUT, "float64"),
    ],
    "villas-binary": [(binary.VILLAS, "float32")],
    "labview": [(binary.ARRAY, "float64"), (binary.MATRIX, "float64")],
    "raw": [(binary.BARE, "float32"), (binary.BARE, "float64")],
}
"""Each variant's header and default type. The first is the one that the emulator sends."""
_ANSWERED_WITH = {binary.MATRIX: binary.ARRAY, binary.PADDED_AND_CUT: binary.PADDED_AFTER_SPARE}


def formats_for(
    settings: RigSettings,
    names: Sequence[str],
    needed: Collection[int] | None = None,
    *,
    commands: bool = False,
) -> list[WireFormat]:
    """The variants that the settings leave open, for a frame of which the `needed` places are used.

    The list for commands matches the list for samples, item by item.
    """
    name = settings.format
    if settings.header and name != "opal-asyncip":
        raise InputError(f"rig.header: only opal-asyncip has a choice of header, not {name}")
    if name == "json":
        for key in ("types", "command_types", "byte_order"):
            if getattr(settings, key):
                raise InputError(f"rig.{key}: it means nothing in JSON")
        needed = range(len(names)) if needed is None else needed
        return [JsonFormat(names, needed, named=named) for named in (False, True)]
    variants = _VARIANTS[name or "raw"]
    if settings.header == "packed" or (name == "raw" and settings.types):
        variants = variants[:1]
    elif settings.header == "padded":
        variants = variants[1:]
    key, given = "types", settings.types
    if commands and (settings.command_types or len(given) != 1 or "*" in given[0]):
        key, given = "command_types", settings.command_types
    default_order = "big" if name in ("villas-binary", "labview") else "little"
    order = ">" if (settings.byte_order or default_order) == "big" else "<"
    device = settings.device_id
    if device is None:  # RT-LAB numbers its receive blocks from 1
        device = 1 if commands or name == "opal-asyncip" else 0
    formats: list[WireFormat] = []
    for header, default in variants:
        types = _types(given or [default], len(names), order, f"rig.{key}")
        if header is binary.VILLAS and any(np.dtype(each).itemsize != 4 for each in types):
            raise InputError(f"rig.{key}: the values of villas-binary have 32 bits")
        if commands:
            header = _ANSWERED_WITH.get(header, header)
        if header is not binary.PADDED_AND_CUT or (len(types) > 1 and types[-1].endswith("8")):
            formats.append(BinaryFormat(header, order, types, device))
    return formats


def _types(names: Sequence[str], width: int, order: str, place: str) -> list[str]:
    types: list[str] = []
    for name in names:
        if not (match := _TYPE.fullmatch(name.strip().lower())) or len(types) > MAX_VALUES:
            raise InputError(
                f"{place}: {name!r} is not a type such as float32, float64, int16, uint32-be "
                "or 8*uint8"
            )
        own_order = {"le": "<", "be": ">", None: order}[match[3]]
        types += [own_order + np.dtype(match[2]).str[1:]] * int(match[1] or 1)
    if len(types) not in (1, width):
        raise InputError(f"{place}: it gives {len(types)} types, but the frame has {width} values")
    return types * (width // len(types))
