"""HDF5 files, such as Typhoon HIL's captures."""

import contextlib

from orchestrator.plants.recordings.readers.arrays.series import ArraySource, MatrixSeries
from orchestrator.plants.recordings.readers.arrays.times import timed_series


class Hdf5Source(ArraySource):
    """Plain datasets, tables, and pandas' DataFrames."""

    format = "HDF5"

    def find_series(self, stack: contextlib.ExitStack) -> list[MatrixSeries]:
        from orchestrator.plants.recordings.readers.arrays.hdf5_tree import Hdf5Tree

        return timed_series(self, Hdf5Tree(self, stack).root)
