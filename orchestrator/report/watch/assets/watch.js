// Asks the server for the latest state, and shows the chosen run. What it means is judged in verdict.py.
"use strict";

const PERIOD_MS = 250, KEPT_POINTS = 600, LISTED_ALARMS = 100;
const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#882255", "#999933", "#332288", "#117733", "#8c564b"];
const DRAWN_VOLTAGE_SHARE = 0.2, DRAWN_CAPACITANCE_SHARE = 0.3; // the least that the bars' axes span each way
const MAPPED_VOLTAGE_SHARE = 0.05; // the same for a heat map's colours
const byId = (id) => document.getElementById(id);
const fetched = (address) => fetch(address).then((answer) => answer.json()).catch(() => null);
let scope = null, trail = { run: null, points: [] };

// Signs are [text, tone]. The tab's title shows the worst too, for when another tab is in front.
function say(...signs) {
  replaceIfChanged(byId("signs"), signs, ([text, tone]) => element("p", `verdict ${tone}`, ...withCode(text)));
  document.title = `${(signs.find(([, tone]) => tone === "bad") ?? signs[0])[0].slice(0, 60)} · mmc-hil`;
}

const everyModule = (summary, quantity) => Object.values(summary?.arms ?? {}).flatMap((arm) => arm[quantity] ?? []).filter((value) => value !== null);

// The summary shows one instant, which may fall on the same point of the ripple each time.
const recentVoltages = ({ summary, ripple }) => [...everyModule(summary, "voltage_v"), ...Object.values(ripple).flat(2).filter(Number.isFinite)];

function showFigures({ summary, status, standing, ripple }) {
  const voltages = recentVoltages({ summary, ripple }), sigmas = everyModule(summary, "std_v"), p99 = status?.latency_s.p99;
  byId("time").textContent = `${Math.max(summary?.time_s ?? -Infinity, status?.time_s ?? summary?.time_s ?? 0).toFixed(2)} s`;
  byId("span").textContent = voltages.length ? `${rounded(Math.min(...voltages))} to ${rounded(Math.max(...voltages))} V` : "-";
  byId("sigma").textContent = sigmas.length ? `${Number(Math.max(...sigmas).toPrecision(3))} V` : "-";
  byId("latency").textContent = p99 == null ? "-" : `${(1000 * p99).toFixed(1)} ms`;
  byId("lost").textContent = status?.lost_samples ?? "-";
  byId("standing").textContent = standing.length;
}

function showAlarms({ standing, cleared }) {
  const listed = [...standing.slice(0, LISTED_ALARMS).map((alarm) => [alarm, "standing"]), ...cleared.reverse().map((alarm) => [alarm, "cleared"])];
  byId("no-alarms").hidden = listed.length > 0;
  byId("alarms").parentElement.hidden = !listed.length;
  const rows = listed.map(([alarm, state]) => [alarm.time_s.toFixed(4), alarm.kind, alarm.arm, alarm.module ?? "-", state, alarm.cause ?? ""]);
  replaceIfChanged(byId("alarms"), rows, (row) => tableRow(byId("alarms").parentElement, row));
}

function showModules({ summary, status, standing, ripple, stale, doubted_arms, unknown_capacitances }) {
  const limits = status?.limits ?? {}, given = (...values) => values.filter((value) => value > 0);
  const arms = (quantity, sigma, factor, concerns) => Object.entries(summary.arms).map(([name, arm]) => {
    const own = standing.filter((alarm) => alarm.arm === name), alarms = new Map();
    const scaled = (values) => values?.map((value) => (value === null ? null : factor * value));
    for (const { module, kind } of own.filter((alarm) => alarm.module && concerns(alarm.kind)))
      alarms.set(module, [...(alarms.get(module) ?? []), kind]);
    const distrusted = doubted_arms.includes(name), isVoltage = quantity === "voltage_v", unknown = !isVoltage && unknown_capacitances[name];
    const remark = distrusted ? "not to be trusted" : unknown ? `${unknown} no better than the nameplate` : "";
    return { name, alarms, remark, ripple: isVoltage ? ripple[name] : null, values: scaled(arm[quantity]), sigmas: scaled(arm[sigma]), doubted: stale || distrusted };
  });
  drawModules(byId("voltages"), arms("voltage_v", "std_v", 1, () => true), {
    nominal: summary.rated_v, reach: DRAWN_VOLTAGE_SHARE * summary.rated_v, limits: given(limits.under_v, limits.over_v), unit: "V",
    mapReach: MAPPED_VOLTAGE_SHARE * summary.rated_v, byMean: true,
  });
  const farads = everyModule(summary, "capacitance_f"), whole = farads.length && Object.values(summary.arms).every((arm) => arm.capacitance_f);
  byId("capacitances").parentElement.hidden = !whole;
  if (!whole) return;
  byId("capacitances").nextElementSibling.hidden = !limits.nameplate_f; // an older orchestrator sends none
  const nominal = 1000 * (limits.nameplate_f ?? farads.reduce((sum, value) => sum + value) / farads.length);
  drawModules(byId("capacitances"), arms("capacitance_f", "capacitance_std_f", 1000, (kind) => kind === "capacitance-loss"), {
    nominal, reach: DRAWN_CAPACITANCE_SHARE * nominal, limits: given(1000 * limits.least_f), unit: "mF",
    mapReach: DRAWN_CAPACITANCE_SHARE * nominal,
  });
}

async function showTrail({ run, summary, ripple }) {
  if (trail.run !== run) trail = { run, points: [] };
  const isNew = trail.points.at(-1)?.[0] !== summary.time_s;
  if (dragging || (!isNew && trail.narrow === NARROW.matches)) return;
  trail.narrow = NARROW.matches;
  const voltages = recentVoltages({ summary, ripple });
  if (isNew) trail.points = [...trail.points.slice(-KEPT_POINTS), [summary.time_s, Math.max(...voltages), Math.min(...voltages)]];
  await Plotly.react("trail", ["highest", "lowest"].map((name, place) => ({
    type: "scatter", mode: "markers", name, marker: { size: 5, color: COLOURS[1 - place], symbol: place ? "triangle-down" : "triangle-up" },
    x: trail.points.map((point) => point[0]), y: trail.points.map((point) => point[place + 1]),
  })), { ...plotLayout("time (s)", "voltage (V)"), uirevision: run }, MOVING_CONFIG);
}

// Nothing that is still on the page may pass for the present.
function doubtAll(text) {
  say([text, "bad"]);
  document.body.classList.add("stale");
  for (const arm of document.querySelectorAll(".arm")) arm.classList.add("doubted");
}

async function show({ trouble, runs }) {
  const run = chosenRun(runs);
  listRuns(runs, run);
  if (!run) return trouble ? doubtAll(trouble) : say(["Waiting for a run", "doubtful"]);
  run.ripple = Object.fromEntries(Object.entries(run.ripple ?? {}).map(([arm, both]) => [arm, both.map((text) => [...unpacked(text, Float32Array)])]));
  say(...run.signs, ...otherRunsSigns(runs, run));
  document.body.classList.toggle("stale", run.stale);
  showFigures(run);
  showAlarms(run);
  document.querySelector("main").style.visibility = run.summary ? "visible" : "hidden"; // or it would show another run's
  if (!run.summary) return;
  showModules(run);
  if (scope?.run !== run.run) scope = new Scope(run);
  await scope.show(run);
  await showTrail(run);
}

(async () => {
  for (;;) {
    const state = await fetched("state.json");
    if (state) await show(state).catch((error) => doubtAll(`This run cannot be shown: ${error.message}`));
    else doubtAll("mmc-hil watch has stopped");
    await new Promise((resume) => setTimeout(resume, state ? PERIOD_MS : 10 * PERIOD_MS));
  }
})();
