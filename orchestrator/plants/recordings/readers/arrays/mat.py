"""MAT files: vectors, matrices, structures, Simulink's objects, and Modelica results."""

import contextlib

from orchestrator.plants.recordings.readers.arrays.mat_variables import read_tree
from orchestrator.plants.recordings.readers.arrays.modelica import is_result, result_series
from orchestrator.plants.recordings.readers.arrays.series import ArraySource, MatrixSeries
from orchestrator.plants.recordings.readers.arrays.times import timed_series


class MatSource(ArraySource):
    """A MAT file of any version."""

    format = "MAT"

    def find_series(self, stack: contextlib.ExitStack) -> list[MatrixSeries]:
        tree = read_tree(self, stack)
        if is_result(tree):
            self.format = "Modelica result"
            return result_series(self, tree)
        return timed_series(self, tree)
