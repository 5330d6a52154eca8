"""Write a document as one HTML file that needs no network."""

import base64
import html
import json
import re
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from jinja2.filters import do_mark_safe

from orchestrator.report.document import Chart, Document, Extremes, Heatmap, Table, View
from orchestrator.results.layout import replace_text
from orchestrator.signals import Array
from plant_models.errors import RunError

ASSETS = Path(__file__).with_name("assets")


def plotly_script() -> Path:
    """Found without importing Plotly, which would take longer than writing the report."""
    spec = find_spec("plotly")
    assert spec is not None
    return Path(str(spec.origin)).parent / "package_data" / "plotly.min.js"


class _Pool:
    """Numbers each array once, however many series draw it."""

    def __init__(self) -> None:
        self.encoded: list[list[Any]] = []
        self._places: dict[int, tuple[int, Array]] = {}

    def place(self, array: Array | None, dtype: str = "<f4") -> int | None:
        if array is None:
            return None
        if id(array) not in self._places:
            self._places[id(array)] = len(self.encoded), array  # held, so that its id stays its own
            with np.errstate(over="ignore"):
                raw = np.ascontiguousarray(array, dtype).tobytes()
            self.encoded.append([np.dtype(dtype).itemsize, base64.b64encode(raw).decode()])
        return self._places[id(array)][0]

    def view(self, view: View) -> object:
        if isinstance(view, Heatmap):
            return {"x": self.place(view.x, "<f8"), "z": self.place(view.z), "label": view.z_label}
        # Lists, not objects: at 400 modules, keys would outweigh the data.
        return [
            [
                s.name,
                self.place(s.x, "<f8"),
                self.place(s.y),
                self.place(s.band),
                s.colour,
                s.style,
                int(s.listed),
                s.extremes and self._extremes(s.extremes),
            ]
            for s in view
        ]

    def _extremes(self, extremes: Extremes) -> list[int | None]:
        values = (extremes.low, extremes.high, extremes.band)
        return [self.place(extremes.x, "<f8"), *map(self.place, values)]


def page_text(document: Document) -> str:
    pool = _Pool()
    charts = [
        {
            "key": chart.key,
            "xLabel": chart.x_label,
            "yLabel": chart.y_label,
            "logY": chart.log_y,
            "countedX": chart.counted_x,
            "datedX": chart.dated_x,
            "xNames": chart.x_names,
            "marks": chart.marks,
            "shown": list(chart.views).index(chart.opens_with) if chart.opens_with else 0,
            "views": [
                [name, pool.view(view), chart.doubted.get(name, [])]
                for name, view in chart.views.items()
            ],
        }
        for chart in document.sections
        if isinstance(chart, Chart)
    ]
    tables = [each for each in document.sections if isinstance(each, Table) and each.sortable]
    content = {"spanS": document.span_s, "charts": charts, "arrays": pool.encoded}
    content["tables"] = [table.rows for table in tables if table.rows]
    data = json.dumps(content, separators=(",", ":"))
    own_scripts = map(_asset, ("plots.js", "report.js", "tables.js"))

    return _template("report.html").render(
        document=document,
        data=data.replace("<", "\\u003c"),  # so that no name can close the script element
        style=_asset("page.css"),
        scripts=[plotly_script().read_text("utf-8"), *own_scripts],
    )


def fragment_text(document: Document) -> str:
    """The document's words and tables, to stand inside another page."""
    return _template("fragment.html").render(document=document)


def write_page(document: Document, path: Path) -> None:
    try:
        replace_text(path, page_text(document))
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}") from error


def _with_code(text: str) -> str:
    """A message is written for the terminal, with code between backticks. The rest stays text."""
    return do_mark_safe(re.sub(r"`([^`]+)`", r"<code>\1</code>", html.escape(str(text))))


def _template(name: str) -> jinja2.Template:
    loader = jinja2.FileSystemLoader(ASSETS)
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    environment.filters["with_code"] = _with_code
    return environment.get_template(name)


def _asset(name: str) -> str:
    return (ASSETS / name).read_text("utf-8")
