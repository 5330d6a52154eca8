"""The charts of what is around the converter: link, grid, power, blocking and coupled FMUs."""

import math
from collections.abc import Iterator

import numpy as np

from orchestrator.report.document import COLOURS, Chart, Series, View, colour
from orchestrator.report.sketch import Sketch
from orchestrator.results.folder import RunFolder
from orchestrator.signals import Array, Block, whole_legs

POWERS = {
    "link_power_w": "from the link",
    "active_power_w": "active, delivered",
    "reactive_power_var": "reactive, delivered",
}
"""These are drawn as means, which are free of the switching."""
_MOST_COUPLED = len(COLOURS)


def surrounding_signals(
    run: RunFolder, block: Block, terminals: dict[str, Array]
) -> dict[str, Array]:
    """Those that follow from a block's own. `terminals` has its output's voltage and current."""
    signals = dict(_powers(run, block, terminals))
    if block.is_blocked is None and whole_legs(run.arms):  # a running leg always has a module in
        signals["is_blocked"] = (block.gates == 0).all(axis=(1, 2)).astype(np.float32)
    if block.coupled:
        signals["coupled"] = block.coupled.values[:, :_MOST_COUPLED]
    return signals


def surrounding_columns(block: Block) -> int:
    """At most so many lines are drawn of a run that has such blocks."""
    drawn = (block.v_dc, block.i_dc, block.v_grid, block.is_blocked)
    coupled = len(block.coupled.columns[:_MOST_COUPLED]) if block.coupled else 0
    return coupled + sum(math.prod(each.shape[1:]) for each in drawn if each is not None)


def _powers(
    run: RunFolder, block: Block, terminals: dict[str, Array]
) -> Iterator[tuple[str, Array]]:
    converter = run.scenario.converter
    if len(run.arms) < len(converter.arms) or (block.v_dc is None and block.v_grid is None):
        return
    if block.v_dc is not None:
        yield "link_power_w", block.v_dc * block.i_arm.sum(axis=1) / 2
    volts, amps = terminals.get("v_out", terminals.get("v_inner")), terminals["i_out"]
    if run.scenario.grid and block.v_grid is not None:
        volts = block.v_grid
    assert volts is not None
    yield "active_power_w", (volts * amps).sum(axis=1)
    if converter.phases == 3:  # v_b − v_c lags v_a by 90°, and is √3 times as large
        lagging_v = (np.roll(volts, -1, axis=1) - np.roll(volts, 1, axis=1)) / math.sqrt(3)
        yield "reactive_power_var", (lagging_v * amps).sum(axis=1)


def surrounding_charts(run: RunFolder, sketch: Sketch) -> Iterator[Chart]:
    """Those for which the run has signals."""
    link: dict[str, View] = {
        label: [sketch.series(name, key)]
        for key, name, label in (
            ("v_dc", "at the converter's terminals", "voltage (V)"),
            ("i_dc", "out of the source", "current (A)"),
        )
        if key in sketch
    }
    if link:
        yield Chart("dc-link", "DC link", "", link)
    if "v_grid" in sketch and np.nan_to_num(sketch.highs("v_grid")).any():
        phases = [f"phase {phase}" for phase in "abc"[: sketch.highs("v_grid").shape[1]]]
        series = [
            sketch.series(name, "v_grid", p, colour=colour(p)) for p, name in enumerate(phases)
        ]
        yield Chart("grid", "Grid voltage", "voltage (V)", {"": series}, note="Behind the load.")
    if "active_power_w" in sketch:
        yield _power(run, sketch)
    if "is_blocked" in sketch and (sketch.highs("is_blocked") > 0).any():
        views: dict[str, View] = {"": [sketch.series("blocked", "is_blocked")]}
        yield Chart("blocked", "Blocking", "1 while every switch is off", views)
    if "coupled" in sketch and (coupled := run.read(-1).coupled):
        labels = [
            f"{name} ({unit})" if unit else name
            for name, unit in zip(coupled.columns, coupled.units, strict=True)
        ]
        views = {
            label: [sketch.series(label, "coupled", place)]
            for place, label in enumerate(labels[:_MOST_COUPLED])
        }
        note = f"The first {_MOST_COUPLED}; an export has all." * (len(labels) > _MOST_COUPLED)
        yield Chart("coupled", "Outputs of the coupled FMUs", "", views, note=note)


def _power(run: RunFolder, sketch: Sketch) -> Chart:
    series = [
        Series(name, sketch.bin_times, sketch.means(key) / 1000, colour(place))
        for place, (key, name) in enumerate(POWERS.items())
        if key in sketch
    ]
    where = "to the grid's source" if run.scenario.grid and "v_grid" in sketch else "at the output"
    note = f"Averaged over {sketch.width_text}, and delivered {where}."
    note += " Reactive power is positive under a lagging current." * (
        "reactive_power_var" in sketch
    )
    return Chart("power", "Power", "power (kW or kvar)", {"": series}, note=note)
