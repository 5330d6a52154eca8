// For arms too long for bars: a coloured cell for each module, and the worst ones by name.
"use strict";

const NAMED_MODULES = 5;
const MOST_STEPS = 3; // of the scale, or one wild estimate would bleach all the others
const cellsInARow = () => (NARROW.matches ? 20 : 40);
const signed = (value) => `${value < 0 ? "−" : "+"}${Number(Math.abs(value).toPrecision(3))}`;
// Blue below the centre and orange above it, which stay apart for colour-blind readers.
const shade = (share) => `color-mix(in srgb, ${share < 0 ? "#0072b2" : "#d55e00"} ${Math.round(100 * Math.min(Math.abs(share), 1))}%, #f1f3f5)`;

function mapElement(modules) {
  const cells = Array.from({ length: modules }, (_, j) => [...(j % cellsInARow() ? [] : [element("span", "row", j + 1)]), element("div", "module")]);
  const map = element("div", "map", ...cells.flat());
  map.style.setProperty("--cells", cellsInARow());
  return [map, element("p", "scale", element("span", ""), element("span", "ramp"), element("span", ""), element("span", "")), element("ol", "worst")];
}

// With `byMean`, colours are about each arm's own mean, since all of its modules share the ripple.
// The scale spans at least `reach` each way, and widens in such steps, so that it does not jitter.
function drawMaps(box, arms, { nominal, mapReach: reach, byMean, unit }) {
  arms.forEach((arm, place) => {
    const shown = box.children[place], known = arm.values.filter((value) => value !== null), alarmed = (j) => arm.alarms.has(j + 1);
    const zero = byMean ? known.reduce((sum, value) => sum + value, 0) / known.length : nominal;
    const off = arm.values.map((value) => (value === null ? null : value - zero));
    const most = reach * Math.min(Math.max(Math.ceil(Math.max(...off.map(Math.abs)) / reach), 1), MOST_STEPS);
    shown.querySelectorAll(".module").forEach((cell, j) => {
      cell.style.backgroundColor = off[j] === null ? "#555" : shade(off[j] / most);
      cell.classList.toggle("alarm", alarmed(j));
      cell.title = moduleText(arm, j, unit);
    });
    const [low, , high, centre] = shown.querySelector(".scale").children;
    [low.textContent, high.textContent] = [signed(-most), `${signed(most)} ${unit}`];
    centre.textContent = byMean ? "from the arm's mean" : "from the nameplate";
    const worst = [...off.keys()].sort((a, b) => alarmed(b) - alarmed(a) || Math.abs(off[b]) - Math.abs(off[a])).slice(0, NAMED_MODULES);
    const lines = worst.map((j) => [off[j] === null ? "-" : signed(off[j]), moduleText(arm, j, unit, false), alarmed(j)]);
    replaceIfChanged(shown.querySelector(".worst"), lines, ([by, text, isAlarmed]) => element("li", isAlarmed ? "alarmed" : "", element("b", "", by), text));
  });
}
