"""How an HDF5 dataset is stored: its compression, its chunks and its bits."""

import math
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

MAX_UNPACKED_BYTES = 2**30
_USUAL_CACHE_BYTES = 2**20


def readable(dataset: Any) -> Any:  # noqa: ANN401
    """The dataset opened anew, so that reading it a few rows at a time unpacks each chunk once."""
    stages = dataset.id.get_create_plist()
    for code, _, _, name in map(stages.get_filter, range(stages.get_nfilters())):
        if not h5py.h5z.filter_avail(code):  # h5py's own message names only a folder of plugins
            packing = name.decode(errors="replace").partition(";")[0] or f"filter {code}"
            raise ValueError(f"it is packed with {packing}; save it with gzip (zlib), or unpacked")
    if not stages.get_nfilters():
        return dataset
    counts = _chunk_counts(dataset)
    del counts[dataset.shape.index(max(dataset.shape))]
    abreast = math.prod(counts)  # the chunks that hold one sample
    size = abreast * math.prod(dataset.chunks) * dataset.dtype.itemsize
    if size <= _USUAL_CACHE_BYTES / 2:
        return dataset
    file, name = dataset.file, dataset.name
    if size > MAX_UNPACKED_BYTES:
        raise ValueError(
            f"the chunks of {name} unpack past the limit of {MAX_UNPACKED_BYTES >> 30} GiB at a "
            "time; save it in shorter chunks, or unpacked"
        )
    dataset.id.close()  # the cache is that of the first handle
    access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    access.set_chunk_cache(min(100 * abreast, 10**6) + 1, 2 * size, 0.0)
    return h5py.Dataset(h5py.h5d.open(file.id, name.encode(), access), readonly=True)


def values_in(dataset: Any, cuts: tuple[slice, ...]) -> NDArray[Any]:  # noqa: ANN401
    """`dataset[cuts]`, with one cut for each axis.

    PyTables 3.12 stores a boolean as a field of one bit, which h5py cannot convert to a number. So
    such a dataset is read as it is stored, which is a byte for each.
    """
    stored = dataset.id.get_type()
    if dataset.dtype.hasobject or not stored.detect_class(h5py.h5t.BITFIELD):
        return np.asarray(dataset[cuts])
    spans = [range(size)[cut] for size, cut in zip(dataset.shape, cuts, strict=True)]
    values, chosen = np.empty([*map(len, spans)], dataset.dtype), dataset.id.get_space()
    if spans:
        starts, steps = zip(*((span.start, span.step) for span in spans), strict=True)
        chosen.select_hyperslab(starts, values.shape, steps)
    dataset.id.read(h5py.h5s.create_simple((values.size,)), chosen, values, stored)
    return values


def is_partly_unwritten(dataset: Any) -> bool:  # noqa: ANN401
    """As a logger leaves it that reserved room and then stopped. HDF5 fills the rest silently."""
    if dataset.chunks is None:
        return bool(dataset.id.get_storage_size() == 0)
    return bool(dataset.id.get_num_chunks() < math.prod(_chunk_counts(dataset)))


def _chunk_counts(dataset: Any) -> list[int]:  # noqa: ANN401
    return [-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True)]
