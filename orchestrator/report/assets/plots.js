// What the report and the live page share.
"use strict";

// Plotly reads tags in its labels, and names must stay text.
const asText = (name) => String(name).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

// Little-endian numbers in base64.
function unpacked(text, Numbers) {
  const letters = atob(text), bytes = new Uint8Array(letters.length);
  for (let k = 0; k < bytes.length; k++) bytes[k] = letters.charCodeAt(k);
  return new Numbers(bytes.buffer);
}

const PLOT_CONFIG = {
  responsive: true,
  displaylogo: false,
  doubleClick: "reset",
  modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
};

function plotLayout(xLabel, yLabel) {
  const axis = (label) => ({ title: { text: asText(label), standoff: 8 }, gridcolor: "#e8ebef", zeroline: false, automargin: true, exponentformat: "none" });
  return {
    margin: { l: 70, r: 20, t: 24, b: 44 },
    font: { family: "system-ui, Helvetica, Arial, sans-serif", size: 12 },
    hovermode: "closest",
    xaxis: axis(xLabel),
    yaxis: axis(yLabel),
  };
}
