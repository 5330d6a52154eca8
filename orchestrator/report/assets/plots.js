// What the report and the live page share.
"use strict";

// Plotly reads tags in its labels, and names must stay text.
const asText = (name) => String(name).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

// As in page.css: a phone, held upright.
const NARROW = matchMedia("(max-width: 700px)");
// There, a finger on a chart must scroll the page until a tool is chosen.
const TOUCHED = matchMedia("(pointer: coarse)").matches;

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

// As `_with_code` in page.py: what a message has between backticks is code.
const withCode = (text) => String(text).split(/`([^`]+)`/).map((part, k) => (k % 2 ? element("code", "", part) : part));

// Each cell knows its heading, which a narrow window shows beside it.
function tableRow(table, cells) {
  return element("tr", "", ...cells.map((text, k) => {
    const cell = element("td", "", ...(text === "" ? [] : withCode(text)));
    cell.dataset.heading = table.tHead.rows[0].cells[k].textContent;
    return cell;
  }));
}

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
  ...(TOUCHED && { displayModeBar: true }),
};
// For a chart that is drawn anew with other ranges, where Plotly would reset to the wrong one.
const MOVING_CONFIG = { ...PLOT_CONFIG, doubleClick: "autosize", modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "toImage"]] };

// Plotly does not wrap an axis's title, and a phone has room for about 36 letters.
const axisTitle = (label) => (NARROW.matches ? label.match(/\S.{0,35}(?=\s|$)|\S{1,36}/g) ?? [] : [label]).map(asText).join("<br>");

function plotLayout(xLabel, yLabel) {
  const axis = (label) => ({ title: { text: axisTitle(label), standoff: 8 }, gridcolor: "#e8ebef", zeroline: false, automargin: true, exponentformat: "none" });
  return {
    margin: NARROW.matches ? { l: 52, r: 10, t: 28, b: 44 } : { l: 70, r: 20, t: 24, b: 44 },
    ...(NARROW.matches && { legend: { orientation: "h", x: 0, xref: "container", y: 0, yref: "container", yanchor: "bottom", maxheight: 0.5 } }),
    ...(TOUCHED && { dragmode: false }),
    font: { family: "system-ui, Helvetica, Arial, sans-serif", size: 12 },
    hovermode: "closest",
    xaxis: axis(xLabel),
    yaxis: axis(yLabel),
  };
}
