// Asks the server for the latest state, and shows the chosen run.
"use strict";

const PERIOD_MS = 250, KEPT_POINTS = 600, SILENT_AFTER_S = 3, LISTED_ALARMS = 100;
const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#882255", "#999933", "#332288", "#117733", "#8c564b"];
const DOUBTS = { untrusted: "the signals do not fit the model", "voltage-sensor": "its voltage sensor has failed", "current-sensor": "its current sensor has failed" };
const REACH_SHARE = 0.2; // of the rated voltage: the default limits
const NAMEPLATE_STD_SHARE = 0.07; // as in results/capacitances.py
const isDoubt = ({ kind }) => Object.hasOwn(DOUBTS, kind);
const byId = (id) => document.getElementById(id);
const fetched = (address) => fetch(address).then((answer) => answer.json()).catch(() => null);
let picked = null; // until the reader picks a run, follow the newest
let scope = null, trail = { run: null, points: [] };
byId("runs").onchange = (event) => (picked = event.target.value);

// Signs are [text, tone]. The tab's title shows the first too, for when another tab is in front.
function say(...signs) {
  if (byId("signs").textContent !== signs.map(([text]) => text).join(""))
    byId("signs").replaceChildren(...signs.map(([text, tone]) => element("p", `verdict ${tone}`, text)));
  document.title = `${signs[0][0].slice(0, 60)} · mmc-hil`;
}

const hasEnded = (run) => (run.status?.status ?? "running") !== "running";

// Why the estimates on the page are not those of the present, if they are not.
function lateness(run, trouble) {
  if (trouble) return trouble;
  if (hasEnded(run)) return null;
  if (run.age_s > SILENT_AFTER_S) return `No news for ${run.age_s.toFixed(0)} s`;
  if (run.summary_age_s > SILENT_AFTER_S) return `Late: no estimates for ${run.summary_age_s.toFixed(0)} s`;
  if (run.status?.late) return `Late: the estimates are ${run.status.behind_s?.toFixed(1) ?? "some"} s behind the plant`;
  return null;
}

// Arms in which 3σ of some module is as far as its limits are, so that no alarm could be sure.
function uncertainArms({ summary, status }) {
  const { over_v, under_v } = status?.limits ?? {}, reach = (over_v - under_v) / 2 || REACH_SHARE * summary?.rated_v;
  return Object.entries(summary?.arms ?? {}).filter(([, arm]) => arm.std_v?.some((sigma) => 3 * sigma > reach)).map(([name]) => name);
}

function signsOf(run, late) {
  const signs = late ? [[late, "bad"]] : [], armsByCause = new Map(), doubts = run.standing.filter(isDoubt);
  const oldest = (title, [first, ...more], text) => first && signs.push([
    `${title}: ${text(first)}${first.cause ? `: ${first.cause}` : ""}${more.length ? `, and ${more.length} more` : ""}`, "bad",
  ]);
  oldest("Failed switch", run.standing.filter(({ kind }) => kind === "switch-fault"), placeAndTime);
  for (const { kind, arm, cause } of doubts)
    armsByCause.set(cause ?? DOUBTS[kind], [...(armsByCause.get(cause ?? DOUBTS[kind]) ?? []), arm]);
  for (const [cause, arms] of armsByCause) signs.push([`Not to be trusted (${arms.join(", ")}): ${cause}`, "bad"]);
  oldest("Alarm", run.standing.filter((alarm) => !isDoubt(alarm) && alarm.kind !== "switch-fault"), alarmText);
  const uncertain = uncertainArms(run).filter((name) => !doubts.some(({ arm }) => arm === name));
  if (uncertain.length) signs.push([`Uncertain (${uncertain.join(", ")}): 3σ of an estimate reaches as far as its limits`, "doubtful"]);
  if (hasEnded(run)) signs.unshift([`The run has ended: ${run.status.status}`, run.status.status === "failed" ? "bad" : "doubtful"]);
  return signs.length ? signs : [run.summary ? ["Running", "good"] : ["Waiting for the first estimates", "doubtful"]];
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
  byId("alarms").replaceChildren(...listed.map(([alarm, state]) => element(
    "tr", "", ...[alarm.time_s.toFixed(4), alarm.kind, alarm.arm, alarm.module ?? "-", state, alarm.cause ?? ""].map((cell) => element("td", "", cell)),
  )));
}

const isUnknown = (farads, sigma, nameplate) => sigma > NAMEPLATE_STD_SHARE * nameplate && Math.abs(farads - nameplate) <= 3 * sigma;

function showModules({ summary, status, standing, ripple }, late) {
  const limits = status?.limits ?? {}, given = (...values) => values.filter((value) => value > 0);
  const arms = (quantity, sigma, factor, concerns) => Object.entries(summary.arms).map(([name, arm]) => {
    const own = standing.filter((alarm) => alarm.arm === name), alarms = new Map();
    const scaled = (values) => values?.map((value) => (value === null ? null : factor * value));
    for (const { module, kind } of own.filter((alarm) => alarm.module && concerns(alarm.kind)))
      alarms.set(module, [...(alarms.get(module) ?? []), kind]);
    const distrusted = own.some(isDoubt), isVoltage = quantity === "voltage_v";
    const unknown = isVoltage ? 0 : arm[quantity].filter((value, j) => isUnknown(value, arm[sigma]?.[j], limits.nameplate_f)).length;
    const remark = distrusted ? "not to be trusted, and its limits raise no alarms" : unknown ? `${unknown} no better than the nameplate` : "";
    return { name, alarms, remark, ripple: isVoltage ? ripple[name] : null, values: scaled(arm[quantity]), sigmas: scaled(arm[sigma]), doubted: Boolean(late) || distrusted };
  });
  drawBars(byId("voltages"), arms("voltage_v", "std_v", 1, () => true), {
    nominal: summary.rated_v, reach: REACH_SHARE * summary.rated_v, limits: given(limits.under_v, limits.over_v), unit: "V",
  });
  const farads = everyModule(summary, "capacitance_f"), whole = farads.length && Object.values(summary.arms).every((arm) => arm.capacitance_f);
  byId("capacitances").parentElement.hidden = !whole;
  if (!whole) return;
  byId("capacitances").nextElementSibling.hidden = !limits.nameplate_f; // an orchestrator of the first release sends none
  const nominal = 1000 * (limits.nameplate_f ?? farads.reduce((sum, value) => sum + value) / farads.length);
  drawBars(byId("capacitances"), arms("capacitance_f", "capacitance_std_f", 1000, (kind) => kind === "capacitance-loss"), {
    nominal, reach: 0.3 * nominal, limits: given(1000 * limits.least_f), unit: "mF",
  });
}

async function showTrail({ run, summary, ripple }) {
  if (trail.run !== run) trail = { run, points: [] };
  if (trail.points.at(-1)?.[0] === summary.time_s) return;
  const voltages = recentVoltages({ summary, ripple });
  trail.points = [...trail.points.slice(-KEPT_POINTS), [summary.time_s, Math.max(...voltages), Math.min(...voltages)]];
  await Plotly.react("trail", ["highest", "lowest"].map((name, place) => ({
    type: "scatter", mode: "markers", name, marker: { size: 4, color: COLOURS[1 - place] },
    x: trail.points.map((point) => point[0]), y: trail.points.map((point) => point[place + 1]),
  })), { ...plotLayout("time (s)", "voltage (V)"), uirevision: run }, PLOT_CONFIG);
}

// Nothing that is still on the page may pass for the present.
function doubtAll(text) {
  say([text, "bad"]);
  for (const arm of document.querySelectorAll(".arm")) arm.classList.add("doubted");
}

async function show({ trouble, runs }) {
  const run = runs.find((each) => each.run === picked) ?? runs.at(-1);
  if (!run) return trouble ? doubtAll(trouble) : say(["Waiting for a run", "doubtful"]);
  run.ripple = Object.fromEntries(Object.entries(run.ripple ?? {}).map(([arm, both]) => [arm, both.map((text) => [...unpacked(text, Float32Array)])]));
  const late = lateness(run, trouble);
  say(...signsOf(run, late));
  offer(byId("runs"), runs.map((each) => [each.run, `${each.status?.name ?? "run"} on ${each.node} (${each.run.slice(0, 6)})`]), run.run);
  showFigures(run);
  showAlarms(run);
  document.querySelector("main").style.visibility = run.summary ? "visible" : "hidden"; // or it would show another run's
  if (!run.summary) return;
  showModules(run, late);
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
