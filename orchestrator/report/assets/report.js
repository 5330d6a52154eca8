// Draws the charts that page.py describes in #data.
"use strict";

const content = JSON.parse(document.getElementById("data").textContent);
const TIME_AXIS = "time (s)";
const LABEL_ROWS = 3, ROW_PX = 14, LETTER_PX = 6.5, LABEL_LETTERS = 36;
const LOG_DECADES = 5; // the most that a log axis shows at first
const BAND_NOTE = "A shaded band spans the least to the greatest value where samples are left out. For each sample there, use mmc-hil report with --from and --to.";
const DASHES = { dotted: "2px,3px", dashed: "6px,4px" };
const NARROW_PLOT_PX = 300, LEGEND_ROW_PX = 20; // a narrow window has the legend under the plot
const decoded = new Map();
const breath = () => new Promise((resume) => setTimeout(resume)); // lets the page show what it has
let timeRange = null;

function array(place) {
  if (place === null) return null;
  if (!decoded.has(place)) {
    const [size, text] = content.arrays[place];
    decoded.set(place, unpacked(text, size === 8 ? Float64Array : Float32Array));
  }
  return decoded.get(place);
}

function unpackedSeries([name, x, y, band, color, style, listed, extremes]) {
  return { name, x: array(x), y: array(y), band: array(band), color, style, listed, extremes: extremes?.map(array) };
}

// A closed outline for each run of points [x, low, high]; a null or a NaN ends a run.
function outlines(points) {
  const x = [], y = [];
  let run = [];
  for (const point of [...points, null]) {
    if (point?.every(Number.isFinite)) run.push(point);
    else if (run.length) {
      for (const [at, , high] of run) x.push(at), y.push(high);
      for (const [at, low] of run.reverse()) x.push(at), y.push(low);
      x.push(null), y.push(null);
      run = [];
    }
  }
  return { x, y };
}

// Each stretch is a rectangle, so that every sample of it lies inside.
function* corners([x, low, high], logY) {
  for (let k = 0; k < low.length; k++) {
    if (k && x[2 * k] !== x[2 * k - 1]) yield null;
    const least = logY ? Math.max(low[k], high[k] / 10 ** (2 * LOG_DECADES)) : low[k];
    yield [x[2 * k], least, high[k]];
    yield [x[2 * k + 1], least, high[k]];
  }
}

function seriesTraces({ name, x, y, band, color, style, listed, extremes }, crowded, logY) {
  const shared = { type: "scatter", name: asText(name), legendgroup: asText(name) }, traces = [];
  const area = { ...shared, mode: "lines", fill: "toself", showlegend: false, hoverinfo: "skip" };
  const doubt = { ...area, meta: "doubt", fillcolor: color + "26", line: { width: 0 } };
  const marked = ["markers", "rings", "stems"].includes(style), dash = DASHES[style] ?? "solid";
  if (extremes?.[3]) {
    const [at, low, high, reach] = extremes;
    traces.push({ ...doubt, ...outlines(corners([at, low.map((v, k) => v - reach[k]), high.map((v, k) => v + reach[k])], logY)) });
  }
  if (extremes) {
    const fillcolor = color + (style === "dotted" ? "00" : crowded ? "14" : "40");
    traces.push({ ...area, ...outlines(corners(extremes, logY)), meta: "extremes", fillcolor, line: { color, width: dash === "solid" ? 0.8 : 0.4, dash } });
  }
  if (band && !marked)
    traces.push({ ...doubt, ...outlines(Array.from(x, (at, k) => [at, y[k] - band[k], y[k] + band[k]])) });
  if (style === "stems") traces.push({ ...shared, type: "bar", x, y, width: 0.15, marker: { color }, showlegend: false, hoverinfo: "skip" });
  const size = x.length > 40 && band ? 0.6 : 1;
  traces.push({
    ...shared, x: x.length ? x : [null], y: x.length ? y : [null], meta: "samples", showlegend: Boolean(listed),
    mode: marked ? "markers" : style === "joined" ? "lines+markers" : "lines",
    line: { color, width: dash === "solid" ? 1.4 : 0.9, dash },
    marker: { color, size: style === "rings" ? (x.length > 40 ? 6 : 12) : 6 * size, symbol: style === "rings" ? "circle-open" : "circle" },
    error_y: band && marked ? { array: band, color, thickness: size, width: size < 1 ? 0 : 5 } : { visible: false },
  });
  return traces;
}

function heatmapTrace(view) {
  const x = array(view.x), flat = array(view.z), z = [];
  for (let start = 0; start < flat.length; start += x.length) z.push(Array.from(flat.subarray(start, start + x.length)));
  const colorbar = { title: { text: asText(view.label), side: NARROW.matches ? "top" : "right" } };
  if (NARROW.matches) Object.assign(colorbar, { orientation: "h", thickness: 12, y: 0, yref: "container", yanchor: "bottom" });
  return { type: "heatmap", x, y0: 1, dy: 1, z, zmid: 0, colorscale: "RdBu", colorbar };
}

// Fits what lies in view. The wide doubt of the first instants must not set the scale.
function yRange(view, [from, to], logY) {
  let low = Infinity, high = -Infinity;
  const take = (value) => {
    const scaled = logY ? Math.log10(value) : value;
    if (Number.isFinite(scaled)) low = Math.min(low, scaled), high = Math.max(high, scaled);
  };
  for (const { x, y, band, style, extremes } of view) {
    for (let k = 0; k < x.length; k++)
      if ((x[k + 1] ?? x[k]) >= from && (x[k - 1] ?? x[k]) <= to) {
        const reach = band && style === "markers" ? band[k] : 0;
        take(y[k] - reach), take(y[k] + reach);
      }
    for (let k = 0; k < (extremes?.[1].length ?? 0); k++)
      if (extremes[0][2 * k + 1] > from && extremes[0][2 * k] < to) take(extremes[1][k]), take(extremes[2][k]);
  }
  if (logY) low = Math.max(low, high - LOG_DECADES);
  return high > low ? [low - 0.08 * (high - low), high + 0.08 * (high - low)] : null;
}

// Labels stand above the plot, in a few rows. A mark with no room is counted on the label before it.
function markLabels(marks, [from, to], widthPx, marginPx) {
  const labels = [], freeFromPx = Array(LABEL_ROWS).fill(-Infinity);
  for (const [x, text] of marks.filter(([at]) => at >= from && at <= to)) {
    const atPx = widthPx * (x - from) / (to - from), lengthPx = LETTER_PX * (shortened(text).length + " (+9 more)".length);
    const shiftPx = Math.max(Math.min(widthPx + marginPx - atPx - lengthPx, 0), -atPx); // to stay on the page
    const row = freeFromPx.findIndex((px) => px <= atPx + shiftPx);
    if (row < 0) labels.at(-1).more.push(text);
    else {
      labels.push({ x, text, row, more: [], shiftPx });
      freeFromPx[row] = atPx + shiftPx + lengthPx;
    }
  }
  // The lowest row is drawn last, so that no line strikes through it.
  return labels.sort((a, b) => b.row - a.row || a.x - b.x).map(({ x, text, row, more, shiftPx }) => ({
    x, text: asText(shortened(text)) + (more.length ? ` (+${more.length} more)` : ""), hovertext: [text, ...more].map(asText).join("<br>"),
    yref: "paper", y: 1, xanchor: "left", yanchor: "middle", ax: shiftPx, ay: -ROW_PX * (row + 0.7), arrowhead: 0, arrowwidth: 1, arrowcolor: "#999",
    font: { size: 11, color: "#333" }, bgcolor: "#fff", borderpad: 0,
  }));
}

const shortened = (text) => (text.length > LABEL_LETTERS ? text.slice(0, LABEL_LETTERS - 1) + "…" : text);

// At most 1, 2 and 5 of a decade are labelled, which cannot collide.
function logTicks([low, high] = [0, 1]) {
  if (high - low < 1) return { nticks: 3 };
  if (high - low >= 2.5) return { dtick: Math.ceil((high - low) / 7) };
  const tickvals = [0, 1, 2, 3].flatMap((k) => [1, 2, 5].map((digit) => Number(`${digit}e${Math.floor(low) + k}`)));
  return { tickvals, ticktext: tickvals.map(String) }; // Plotly's own would be in small print
}

function timeSpan(packed) {
  const times = Array.isArray(packed) ? packed.map((series) => array(series[1])) : [array(packed.x)];
  return content.spanS ?? [Math.min(...times.map((x) => x[0])), Math.max(...times.map((x) => x.at(-1)))];
}

function legendRows(view, widthPx) {
  const names = view?.filter(({ listed }) => listed).map(({ name }) => name) ?? [];
  const entryPx = 46 + LETTER_PX * Math.max(0, ...names.map((name) => name.length));
  return view ? Math.min(Math.ceil(names.length / Math.max(Math.floor(widthPx / entryPx), 1)), 14) : 3;
}

function draw(chart, keptY = null) {
  const [name, packed, doubted] = chart.views[chart.shown], layout = plotLayout(chart.xLabel, chart.yLabel || name);
  const box = document.getElementById(chart.key), timed = chart.xLabel === TIME_AXIS, range = timed ? timeRange ?? timeSpan(packed) : [-Infinity, Infinity];
  const view = Array.isArray(packed) ? packed.map(unpackedSeries) : null;
  if (timed) Object.assign(layout.xaxis, { range: [...range], autorange: false });
  if (timed && !NARROW.matches) layout.margin.r = 190; // so that the time axes stand one above the other
  if (chart.countedX && view.every(({ x }) => x.at(-1) <= 20)) layout.xaxis.dtick = 1;
  if (chart.xNames.length) Object.assign(layout.xaxis, {
    range: [0.5, chart.xNames.length + 0.5], tickvals: chart.xNames.map((_, k) => k + 1), ticktext: chart.xNames.map((each) => asText(shortened(each))),
  });
  if (chart.datedX) layout.xaxis.type = "date";
  if (view) layout.yaxis.range = keptY ?? yRange(view, range, chart.logY) ?? undefined;
  if (chart.logY) Object.assign(layout.yaxis, { type: "log" }, logTicks(layout.yaxis.range));
  Object.assign(layout, { legend: { ...layout.legend, tracegroupgap: 0 }, dragmode: box.layout?.dragmode ?? layout.dragmode, showlegend: view?.length > 1 || Boolean(view?.[0].band) });
  layout.shapes = chart.marks.map(([x]) => ({ type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { color: "#888", width: 1, dash: "4px,3px" } }));
  layout.shapes.push(...doubted.map(([x0, x1], k) => ({
    type: "rect", x0, x1, yref: "paper", y0: 0, y1: 1, layer: "below", fillcolor: "#d55e001c", line: { width: 0 }, name: "not to be trusted", showlegend: !k,
    label: { text: k ? "" : "not trusted", textposition: "top center", font: { size: 11, color: "#7a1812" } },
  })));
  layout.showlegend ||= doubted.length > 0 && Boolean(view);
  layout.annotations = markLabels(chart.marks, range, box.clientWidth - layout.margin.l - layout.margin.r, layout.margin.r);
  box.style.height = NARROW.matches ? `${NARROW_PLOT_PX + LEGEND_ROW_PX * legendRows(view, box.clientWidth)}px` : "";
  layout.height = box.clientHeight;
  layout.margin.t = Math.max(layout.margin.t, ...layout.annotations.map((label) => 10 - label.ay));
  if (chart.traced !== packed) // made once, so that what the legend has hidden stays hidden
    [chart.traced, chart.traces] = [packed, view ? view.flatMap((series) => seriesTraces(series, view.length > 4, chart.logY)) : [heatmapTrace(packed)]];
  if (chart.datedX) // Plotly would show a number in the browser's time zone
    for (const trace of chart.traces) trace.x = Array.from(trace.x, (x) => (typeof x === "number" ? new Date(x).toISOString().slice(0, -1) : x));
  const banded = view?.some(({ extremes }) => extremes?.[1].some((_, k) => extremes[0][2 * k + 1] > range[0] && extremes[0][2 * k] < range[1]));
  chart.bandNote.style.visibility = banded ? "visible" : "hidden";
  chart.bandNote.hidden = !view?.some(({ extremes }) => extremes);
  return Plotly.react(chart.key, chart.traces, layout, timed ? MOVING_CONFIG : PLOT_CONFIG);
}

// Zooming one time axis zooms them all, and each then fits its own values.
let drawing = Promise.resolve();
function zoom(range, source = null, sourceY = null) {
  timeRange = range;
  delete document.body.dataset.zoomed;
  drawing = drawing.then(async () => {
    const distance = ({ key }) => Math.abs(document.getElementById(key).getBoundingClientRect().top - innerHeight / 3);
    for (const chart of [...content.charts].sort((a, b) => distance(a) - distance(b))) // those in view first
      if (chart.xLabel === TIME_AXIS && chart.traces && timeRange === range) {
        await draw(chart, chart === source ? sourceY : null);
        await breath();
      }
    if (timeRange === range) document.body.dataset.zoomed = "";
  });
}

function follow(chart, { layout }, change) {
  const changed = (axis) => Object.keys(change).some((key) => key.startsWith(axis));
  if (change["xaxis.autorange"]) zoom(null);
  else if (changed("xaxis")) zoom([...layout.xaxis.range], chart, changed("yaxis") ? [...layout.yaxis.range] : null);
  else if (changed("yaxis")) draw(chart, [...layout.yaxis.range]);
}

for (const button of document.querySelectorAll("nav button"))
  button.onclick = () => zoom(button.dataset.from ? [Number(button.dataset.from), Number(button.dataset.to)] : null);

NARROW.onchange = () => content.charts.filter((chart) => chart.traces).forEach((chart) => draw(Object.assign(chart, { traced: null })));

(async () => {
  for (const chart of content.charts) {
    const box = document.getElementById(chart.key);
    chart.bandNote = element("p", "note band-note", BAND_NOTE);
    box.parentElement.append(chart.bandNote);
    if (chart.views.length > 1) {
      const choice = document.createElement("select");
      choice.setAttribute("aria-label", "view");
      for (const [name] of chart.views) choice.add(new Option(name));
      choice.selectedIndex = chart.shown;
      choice.onchange = () => draw(Object.assign(chart, { shown: choice.selectedIndex }));
      box.before(choice);
    }
    await draw(chart);
    if (chart.xLabel === TIME_AXIS) box.on("plotly_relayout", (change) => follow(chart, box, change));
    await breath();
  }
  document.body.dataset.drawn = "all";
})();
