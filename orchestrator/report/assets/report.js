// Draws the charts that page.py describes in #data.
"use strict";

const content = JSON.parse(document.getElementById("data").textContent);
const TIME_AXIS = "time (s)";
const decoded = new Map();
let timeRange = null;

function array(place) {
  if (!decoded.has(place)) {
    const [size, text] = content.arrays[place];
    const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
    decoded.set(place, size === 8 ? new Float64Array(bytes.buffer) : new Float32Array(bytes.buffer));
  }
  return decoded.get(place);
}

function seriesTraces([name, xPlace, yPlace, bandPlace, color, style, listed]) {
  const x = array(xPlace), y = array(yPlace), traces = [];
  const shared = { type: "scatter", x, legendgroup: asText(name) };
  if (bandPlace !== null) {
    const band = array(bandPlace);
    const edge = { ...shared, mode: "lines", line: { width: 0 }, showlegend: false, hoverinfo: "skip" };
    traces.push({ ...edge, y: y.map((value, k) => value - band[k]) });
    traces.push({ ...edge, y: y.map((value, k) => value + band[k]), fill: "tonexty", fillcolor: color + "33" });
  }
  const rings = style === "rings";
  traces.push({
    ...shared, y, name: asText(name), showlegend: Boolean(listed),
    mode: { markers: "markers", rings: "markers", joined: "lines+markers" }[style] ?? "lines",
    line: { color, width: style === "dotted" ? 0.9 : 1.4, dash: style === "dotted" ? "2px,3px" : "solid" },
    marker: { color, size: rings ? 12 : 6, symbol: rings ? "circle-open" : "circle" },
  });
  return traces;
}

function heatmapTrace(view) {
  const x = array(view.x), flat = array(view.z), z = [];
  for (let start = 0; start < flat.length; start += x.length) z.push(Array.from(flat.subarray(start, start + x.length)));
  return { type: "heatmap", x, y0: 1, dy: 1, z, zmid: 0, colorscale: "RdBu", colorbar: { title: { text: asText(view.label), side: "right" } } };
}

// The wide band of the first instants must not set the scale.
function rangeOfLines(view) {
  let low = Infinity, high = -Infinity;
  for (const series of view)
    for (const value of array(series[2]))
      if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  return high > low ? [low - 0.08 * (high - low), high + 0.08 * (high - low)] : undefined;
}

function draw(chart, [name, view]) {
  const layout = plotLayout(chart.xLabel, chart.yLabel || name), lines = Array.isArray(view);
  if (chart.logY) Object.assign(layout.yaxis, { type: "log", minorloglabels: "complete" });
  if (lines && view.some((series) => series[3] !== null)) layout.yaxis.range = rangeOfLines(view);
  if (chart.xLabel === TIME_AXIS && timeRange) layout.xaxis.range = [...timeRange];
  layout.legend = { tracegroupgap: 0 };
  layout.shapes = chart.marks.map(([x]) => ({ type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { color: "#888", width: 1, dash: "dash" } }));
  layout.annotations = chart.marks.map(([x, text]) => ({ x, text: asText(text), yref: "paper", y: 1, xanchor: "right", yanchor: "top", textangle: -90, showarrow: false, font: { size: 10, color: "#666" } }));
  return Plotly.react(chart.key, lines ? view.flatMap(seriesTraces) : [heatmapTrace(view)], layout, PLOT_CONFIG);
}

// Zooming one time axis zooms them all.
let following = false;
async function follow(source, change) {
  if (following || !Object.keys(change).some((key) => key.startsWith("xaxis"))) return;
  following = true;
  timeRange = source.layout.xaxis.autorange ? null : source.layout.xaxis.range;
  for (const chart of content.charts)
    if (chart.xLabel === TIME_AXIS && chart.key !== source.id && document.getElementById(chart.key).layout)
      await Plotly.relayout(chart.key, timeRange ? { "xaxis.range": [...timeRange] } : { "xaxis.autorange": true });
  following = false;
}

(async () => {
  for (const chart of content.charts) {
    const element = document.getElementById(chart.key);
    if (chart.views.length > 1) {
      const choice = document.createElement("select");
      choice.setAttribute("aria-label", "view");
      for (const [name] of chart.views) choice.add(new Option(name));
      choice.onchange = () => draw(chart, chart.views[choice.selectedIndex]);
      element.before(choice);
    }
    await draw(chart, chart.views[0]);
    if (chart.xLabel === TIME_AXIS) element.on("plotly_relayout", (change) => follow(element, change));
    await new Promise((resume) => setTimeout(resume)); // let the page show what it has
  }
  document.body.dataset.drawn = "all";
})();
