// A few cycles of one arm, sample by sample. An alarm freezes them until the reader goes on.
"use strict";

const placeAndTime = ({ arm, module, time_s }) => `${arm}${module ? ` ${module}` : ""}, at ${time_s.toFixed(4)} s`;
const alarmText = (alarm) => `${alarm.kind}, ${placeAndTime(alarm)}`;

// Leaves an open list alone unless its entries have changed.
function offer(choice, entries, chosen) {
  if (JSON.stringify(entries) !== JSON.stringify([...choice.options].map((option) => [option.value, option.text])))
    choice.replaceChildren(...entries.map(([value, text]) => new Option(text, value)));
  if (choice.value !== chosen) choice.value = chosen;
}

// A chart that is drawn anew would slip from under the pointer.
let dragging = false;
addEventListener("pointerdown", ({ target }) => (dragging = Boolean(target.closest?.(".js-plotly-plot"))), true);
for (const name of ["pointerup", "pointercancel", "blur"]) addEventListener(name, () => (dragging = false), true);

class Scope {
  constructor(run) {
    this.run = run.run;
    // What was captured before the page came counts only while its alarm stands.
    const stands = (alarm) => run.standing.some((each) => alarmText(each) === alarmText(alarm));
    this.seen = new Set(run.captures.filter(([, alarm]) => !stands(alarm)).map(([key]) => key));
    Object.assign(this, { capture: "", held: false, arm: null, fetched: null, waveforms: null, drawn: null, zoomS: null });
    byId("arm").onchange = ({ target }) => (this.arm = target.value);
    byId("capture").onchange = ({ target }) => this.choose(target.value);
    byId("freeze").onclick = () => (this.capture || this.held ? this.choose("") : (this.held = true));
    Plotly.purge("waveforms");
  }

  choose(capture) {
    Object.assign(this, { capture, held: false });
  }

  async show(run) {
    const fresh = run.captures.find(([key]) => !this.seen.has(key));
    if (fresh && !this.capture && !this.held) this.choose(fresh[0]);
    for (const [key] of run.captures) this.seen.add(key);

    const capture = this.capture, wanted = capture ? `capture ${capture}` : run.waveforms_s;
    if (!this.held && wanted !== null && wanted !== this.fetched) {
      const waveforms = await fetched(`waveforms.json?${new URLSearchParams({ run: this.run, capture })}`);
      if (waveforms) Object.assign(this, { waveforms, fetched: wanted, arm: waveforms.alarm?.arm ?? this.arm });
    }
    const alarm = this.waveforms?.alarm;
    offer(byId("capture"), [["", "latest"], ...run.captures.map(([key, each]) => [key, alarmText(each)])], this.capture);
    byId("freeze").textContent = this.capture || this.held ? "Go on" : "Freeze";
    byId("frozen").textContent = alarm ? `Frozen on ${alarmText(alarm)}` : this.held ? "Frozen" : "";
    for (const id of ["arm", "capture", "freeze", "waveforms"]) byId(id).hidden = !this.waveforms;
    byId("scope-note").textContent = this.waveforms
      ? "Every sample is drawn."
      : "None have come. The node may be too old for them, or the broker may not pass the channel “waveforms”.";
    if (this.waveforms) await this.draw(run.status?.limits ?? {});
  }

  async draw(limits) {
    const { start_s, sample_hz, alarm, arms } = this.waveforms;
    if (!Object.hasOwn(arms, this.arm)) this.arm = Object.keys(arms)[0];
    offer(byId("arm"), Object.keys(arms).map((name) => [name, `${name} arm`]), this.arm);
    const revision = `${this.fetched} ${this.arm} ${NARROW.matches}`, arm = arms[this.arm], isFirst = !this.drawn;
    if (revision === this.drawn || dragging) return;
    Object.assign(this, { drawn: revision, drawnFromS: start_s });
    const accused = alarm?.arm === this.arm ? `module ${alarm.module}` : null;
    const line = (name, text, yaxis, color, showlegend = false) => ({
      type: "scatter", mode: "lines", name: asText(name), uid: name.replace(/\W/g, "_"), yaxis, showlegend, line: { color, width: name === accused ? 3 : 1.2 },
      x0: start_s, dx: 1 / sample_hz, y: unpacked(text, Float32Array),
    });
    const estimates = Object.entries(arm.voltage_v).map(([name, text], k) => line(name, text, "y", COLOURS[k % COLOURS.length], true));
    const layout = plotLayout("time (s)", "estimates (V)"), axis = (label, domain) => ({ ...plotLayout("", label).yaxis, domain });
    Object.assign(layout, { yaxis2: axis("arm current (A)", [0.44, 0.69]), yaxis3: axis("arm voltage (V)", [0.74, 1]) });
    layout.legend ??= { y: 0, yanchor: "bottom" };
    // Hidden traces, the tool and the zoom stay. The zoom in time moves along with the window.
    layout.uirevision = this.run;
    Object.assign(layout.xaxis, { uirevision: revision }, this.zoomS && { range: this.zoomS.map((time) => start_s + time) });
    layout.yaxis.domain = [0, 0.39];
    const dashed = { color: "#b3261e", width: 1, dash: "dash" }, limit = limits[{ "over-voltage": "over_v", "under-voltage": "under_v" }[alarm?.kind]];
    layout.shapes = alarm ? [{ type: "line", x0: alarm.time_s, x1: alarm.time_s, yref: "paper", y0: 0, y1: 1, line: dashed }] : [];
    if (limit) layout.shapes.push({ type: "line", xref: "paper", x0: 0, x1: 1, y0: limit, y1: limit, line: dashed });
    await Plotly.react("waveforms", [line("arm voltage", arm.v_arm, "y3", "#222"), line("arm current", arm.i_arm, "y2", "#222"), ...estimates], layout, MOVING_CONFIG);
    if (isFirst) byId("waveforms").on("plotly_relayout", (change) => this.keepZoom(change));
  }

  keepZoom(change) {
    const { autorange, range } = byId("waveforms").layout.xaxis;
    if (Object.keys(change).some((key) => key.startsWith("xaxis"))) this.zoomS = autorange ? null : range.map((time) => time - this.drawnFromS);
  }
}
