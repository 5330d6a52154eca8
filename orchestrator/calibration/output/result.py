"""What a calibration gives its user: as values, as text and as a page."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from orchestrator.calibration.checks.review import StepSamples
from orchestrator.calibration.output.new_scenario import Change
from orchestrator.calibration.sensors.response import Response
from orchestrator.report.document import INK, Chart, Document, Series, Table, colour, command_text
from orchestrator.scenario.model import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Calibration:
    """Print it to see what `mmc-hil calibrate` shows."""

    scenario: Scenario
    """The user's, with what was found."""
    source: str
    """Which samples it came from."""
    changes: dict[str, Change]
    """By key, each with its `stated` and its `found` value."""
    fit: list[str]
    unknown: list[str]
    """What the data could not tell."""
    warnings: list[str]
    path: Path | None
    """The scenario's file, if one was written."""
    chart: Chart = field(repr=False)

    def plot(self) -> "Figure":
        """The fitted step response over the samples."""
        from orchestrator.report.figures import stacked_figure

        return stacked_figure([self.chart])

    def __str__(self) -> str:
        return "\n".join([*self.lines(), *(f"warning: {each}" for each in self.warnings)])

    def lines(self) -> list[str]:
        """All but the warnings."""
        found = [f"{key} = {new} (was {old})" for key, old, new in self._rows()]
        lines = [f"calibrated on {self.source}"]
        for title, texts in (
            ("found", found or ["nothing differs from the scenario"]),
            ("fit", self.fit),
            ("the data could not tell", self.unknown),
        ):
            lines += [f"{title}:", *(f"  {text}" for text in texts)]
        return lines

    def document(self, plants: Sequence[str] = ()) -> Document:
        """`plants` are those that were calibrated, which the next command names again."""
        aims = [word for plant in plants for word in ("--plant", plant)]
        return Document(
            title=f"Calibration of {self.scenario.name}",
            verdict="Calibrated, with warnings." if self.warnings else "Calibrated.",
            tone="doubtful" if self.warnings else "good",
            scope=f"From {self.source}.",
            warnings=self.warnings,
            sections=[
                self.chart,
                Table("Found", ["key", "stated", "found"], self._rows()),
                Table("Fit", ["figure"], [[line] for line in self.fit]),
                Table("The data could not tell", ["what"], [[line] for line in self.unknown]),
            ],
            next_step="See to the warnings above. " * bool(self.warnings)
            + "Run the new scenario, from the folder in which you calibrated:",
            next_command=command_text("run", self.path, *aims) if self.path else "",
        )

    def _rows(self) -> list[list[str]]:
        return [[key, _text(each.stated), _text(each.found)] for key, each in self.changes.items()]


def _text(value: object) -> str:
    """As a scenario file has it."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_text(each)}" for key, each in value.items()) + " }"
    return "absent" if value is None else json.dumps(value, ensure_ascii=False)


def step_chart(samples: StepSamples, stated: Response, found: Response) -> Chart:
    ends_s = np.r_[samples.age_s, found.onset_s - 1e-6, found.end_s + 1e-6]
    times_s = np.linspace(ends_s.min(), ends_s.max(), 1000)
    series = [
        Series("samples", 1e6 * samples.age_s, samples.share, colour(0), "markers"),
        Series("fitted", 1e6 * times_s, found.shown(times_s), colour(1)),
        Series("as stated", 1e6 * times_s, stated.shown(times_s), INK, "dashed"),
    ]
    return Chart(
        key="step-response",
        title="The voltage sensor's step response",
        y_label="share of the step",
        x_label="time after a gate's edge, less any dead time (µs)",
        views={"first arm": series},
        note="Each marker is one sample of the first arm's voltage, at the age of one edge. "
        "What the other edges add to that sample has been taken out.",
    )
