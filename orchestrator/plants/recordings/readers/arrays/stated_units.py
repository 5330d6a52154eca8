"""Units that a MAT or HDF5 file keeps beside the arrays that they belong to."""

import re
from dataclasses import replace

from orchestrator.plants.recordings.readers.arrays.variables import Entry, Matrix, text_of, texts_of

UNIT_KEY = re.compile(r"(?i)(.*?)_?units?(?:_?string)?")


def with_units(fields: dict[str, Entry]) -> dict[str, Entry]:
    """The fields, with their units moved into the arrays that they clearly belong to.

    These are `v_unit` beside `v`, `units.v`, and a list with one for each column of a matrix.
    """
    fields = dict(fields)
    arrays = {k: v for k, v in fields.items() if isinstance(v, Matrix) and max(v.shape) > 1}
    for key, entry in list(fields.items()):
        if not (match := UNIT_KEY.fullmatch(key)):
            continue
        texts = texts_of(entry)
        stated: dict[str, tuple[str, ...]]
        if isinstance(entry, dict):
            stated = {name: (text_of(each),) for name, each in entry.items() if text_of(each)}
        elif match[1] in arrays:
            stated = {match[1]: texts}
        else:
            stated = {k: texts for k, each in arrays.items() if 1 < len(texts) == min(each.shape)}
            stated = stated if len(stated) == 1 else {}
        fitting = {
            name: replace(array, unit=units[0]) if len(units) == 1 else replace(array, units=units)
            for name, units in stated.items()
            if (array := arrays.get(name)) and len(units) in (1, min(array.shape))
        }
        fields |= fitting
        if fitting and len(fitting) == len(stated):
            del fields[key]
    return fields
