// Asks the server for the latest state, and draws the chosen run.
"use strict";

const PERIOD_MS = 250, KEPT_POINTS = 600, SILENT_AFTER_S = 3;
const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];
const byId = (id) => document.getElementById(id);
let picked = null; // until the reader picks a run, follow the newest
let trail = { run: null, points: [] };
byId("runs").onchange = (event) => (picked = event.target.value);

function say(text, tone) {
  byId("verdict").textContent = text;
  byId("verdict").className = `verdict ${tone}`;
}

function listRuns(runs, shown) {
  const labels = runs.map((run) => `${run.status?.name ?? "run"} on ${run.node} (${run.run.slice(0, 6)})`);
  const choice = byId("runs");
  if (labels.join("\n") !== [...choice.options].map((option) => option.text).join("\n"))
    choice.replaceChildren(...runs.map((run, place) => new Option(labels[place], run.run)));
  choice.value = shown.run;
}

function showFigures({ summary, status }) {
  const deviations = Object.values(summary?.arms ?? {}).flatMap((arm) => arm.std_v ?? []);
  const p99 = status?.latency_s.p99;
  byId("time").textContent = `${(summary?.time_s ?? status?.time_s ?? 0).toFixed(2)} s`;
  byId("deviation").textContent = deviations.length ? `${Math.max(...deviations).toPrecision(3)} V` : "-";
  byId("latency").textContent = p99 == null ? "-" : `${(1000 * p99).toFixed(1)} ms`;
  byId("lost").textContent = status?.lost_samples ?? "-";
  byId("standing").textContent = summary?.alarms.length ?? "-";
}

function showAlarms(run) {
  const standing = (run.summary?.alarms ?? []).slice(0, 100).map((alarm) => [alarm, "standing"]);
  const cleared = run.alarms.filter((alarm) => !alarm.active).reverse().map((alarm) => [alarm, "cleared"]);
  byId("alarms").replaceChildren(...[...standing, ...cleared].map(([alarm, state]) => {
    const row = document.createElement("tr");
    for (const cell of [alarm.time_s.toFixed(4), alarm.kind, alarm.arm, alarm.module ?? "-", state])
      row.insertCell().textContent = cell;
    return row;
  }));
}

async function drawVoltages({ run, summary }) {
  const arms = Object.entries(summary.arms), modules = arms[0][1].voltage_v.length;
  const layout = { ...plotLayout("module (number)", "voltage (V)"), uirevision: run };
  const reach = Math.max(0.08 * summary.rated_v, ...arms.flatMap(([, arm]) => arm.voltage_v.map((v) => v === null ? 0 : 1.1 * Math.abs(v - summary.rated_v))));
  layout.yaxis.range = [summary.rated_v - reach, summary.rated_v + reach];
  if (modules <= 20) layout.xaxis.dtick = 1;
  await Plotly.react("modules", arms.map(([name, arm], place) => ({
    type: "scatter", mode: "markers", name: asText(name), x0: 1, dx: 1, y: arm.voltage_v,
    marker: { color: COLOURS[place], size: modules > 40 ? 4 : 8 },
    error_y: arm.std_v ? { array: arm.std_v.map((v) => 3 * v), thickness: 1, width: modules > 40 ? 0 : 6 } : undefined,
  })), layout, PLOT_CONFIG);

  if (trail.run !== run) trail = { run, points: [] };
  const known = arms.flatMap(([, arm]) => arm.voltage_v).filter((v) => v !== null);
  if (trail.points.at(-1)?.[0] !== summary.time_s)
    trail.points = [...trail.points.slice(-KEPT_POINTS), [summary.time_s, Math.max(...known), Math.min(...known)]];
  await Plotly.react("history", ["highest", "lowest"].map((name, place) => ({
    type: "scatter", mode: "lines+markers", name, marker: { size: 4 }, line: { color: COLOURS[1 - place], width: 1 },
    x: trail.points.map((point) => point[0]), y: trail.points.map((point) => point[place + 1]),
  })), { ...plotLayout("time (s)", "voltage (V)"), uirevision: run }, PLOT_CONFIG);
}

async function show({ trouble, runs }) {
  const run = runs.find((each) => each.run === picked) ?? runs.at(-1);
  if (!run) return say(trouble ?? "Waiting for a run", trouble ? "bad" : "doubtful");
  const status = run.status?.status ?? "running", standing = run.summary?.alarms.length ?? 0;
  if (trouble) say(trouble, "bad");
  else if (status !== "running") say(`The run has ended: ${status}`, status === "failed" ? "bad" : "doubtful");
  else if (run.age_s > SILENT_AFTER_S) say(`No news for ${run.age_s.toFixed(0)} s`, "bad");
  else if (run.summary && run.summary_age_s > SILENT_AFTER_S) say(`No estimates for ${run.summary_age_s.toFixed(0)} s`, "bad");
  else say(standing ? "Running, with alarms" : "Running", standing ? "bad" : "good");
  listRuns(runs, run);
  showFigures(run);
  showAlarms(run);
  if (run.summary) await drawVoltages(run);
}

(async () => {
  for (;;) {
    const state = await fetch("state.json").then((answer) => answer.json()).catch(() => null);
    if (state) await show(state);
    else say("mmc-hil watch has stopped", "bad");
    await new Promise((resume) => setTimeout(resume, state ? PERIOD_MS : 10 * PERIOD_MS));
  }
})();
