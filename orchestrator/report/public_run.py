"""`orchestrator.Run`: a run folder that can also show itself."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from orchestrator.results.folder import RunFolder
from orchestrator.results.frames import run_frame

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


class Run(RunFolder):
    """A recorded run. Signals stay on disk until they are read."""

    def to_pandas(self, start: int = 0, stop: int | None = None) -> "pandas.DataFrame":
        """A row for each sample that was kept: the exports' columns, for every estimator."""
        return run_frame(self, start, stop)

    def plot(
        self,
        charts: Sequence[str] | str = (),
        *,
        start_s: float | None = None,
        stop_s: float | None = None,
    ) -> "Figure":
        """A Matplotlib figure of the report's charts of those names; by default, the main ones."""
        from orchestrator.report.notebook import plot_run

        return plot_run(self, start_s, stop_s, charts)

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        from orchestrator.report.notebook import run_html

        return run_html(self)

    def __fspath__(self) -> str:
        """So that a run serves wherever its folder does, as in `plant=run`."""
        return str(self.path)

    def __repr__(self) -> str:
        return f"<Run {str(self.path)!r}: {self.samples} samples of {self.scenario.name!r}>"


def open_run(path: str | os.PathLike[str]) -> Run:
    """Open the folder that a run left."""
    return Run(Path(path))
