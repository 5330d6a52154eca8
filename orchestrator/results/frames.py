"""A run's samples as a pandas DataFrame."""

from typing import TYPE_CHECKING

import numpy as np

from estimator_node.estimators.base import UNKNOWN_GATE
from orchestrator.results.recorded import RecordedRun
from orchestrator.signals import Array, Block, join_blocks, named_columns
from plant_models.errors import InputError

if TYPE_CHECKING:
    import pandas

MAX_FRAME_BYTES = 2**31


def run_frame(run: RecordedRun, start: int, stop: int | None) -> "pandas.DataFrame":
    """Its index is the sample's number. A lost value is NaN, and `attrs["units"]` has the units."""
    import pandas

    def columns_of(block: Block) -> list[tuple[str, str, Array]]:
        return list(named_columns(block, run.scenario.converter, run.arms, every_estimator=True))

    spans = run.kept_within(start, stop) or [range(0)]
    empty = run.read(0, 0)
    sample_bytes = sum(values.itemsize for _, _, values in columns_of(empty))
    if (size := sample_bytes * sum(map(len, spans))) > MAX_FRAME_BYTES:
        raise InputError(
            f"{run.path}: those samples take {size / 2**30:.1f} GiB, past the limit of "
            f"{MAX_FRAME_BYTES >> 30} GiB; give to_pandas a start and a stop, or export to Parquet"
        )
    samples = np.concatenate([np.arange(span.start, span.stop) for span in spans])
    named = columns_of(join_blocks([run.read(s.start, s.stop) for s in spans]))
    columns = {"time": run.clock.time_s(samples)}
    for name, _, values in named:
        lost = values == UNKNOWN_GATE if values.dtype.kind == "i" else np.False_
        columns[name] = np.where(lost, np.nan, values) if lost.any() else values
    frame = pandas.DataFrame(columns, index=pandas.Index(samples, name="sample"))
    frame.attrs["units"] = {"time": "s"} | {name: unit for name, unit, _ in named}
    return frame
