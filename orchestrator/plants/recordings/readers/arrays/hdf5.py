"""HDF5 files, such as Typhoon HIL's captures."""

import contextlib

from orchestrator.plants.recordings.readers.arrays.hdf5_tree import Hdf5Tree
from orchestrator.plants.recordings.readers.arrays.series import Series, SeriesSource
from orchestrator.plants.recordings.readers.arrays.times import timed_series


class Hdf5Source(SeriesSource):
    """Plain datasets, tables, and pandas' DataFrames."""

    format = "HDF5"

    def find_series(self, stack: contextlib.ExitStack) -> list[Series]:
        import h5py

        return timed_series(self, Hdf5Tree(stack.enter_context(h5py.File(self.path, "r"))).root)
