// A bar for each module of each arm. Plain elements, since they move four times a second for days.
"use strict";

const LABELLED_MODULES = 12, WIDE_MODULES = 120;
const rounded = (value) => String(Number(value.toPrecision(4)));

// Left alone, text can be selected, and a screen reader does not repeat it.
function replaceIfChanged(box, items, make) {
  if (box.dataset.items === JSON.stringify(items)) return;
  box.dataset.items = JSON.stringify(items);
  box.replaceChildren(...items.map(make));
}

function armElement(name, modules) {
  const every = [1, 2, 5, 10, 20, 50].find((step) => modules / step <= (NARROW.matches ? 12 : 20));
  const bars = Array.from({ length: modules }, (_, j) => element(
    "div", "module", element("div", "bar"), element("div", "ripple"), element("div", "whisker"), element("span", "value"),
    element("span", "number", (j === 0 && every > 2) || (j + 1) % every === 0 ? j + 1 : ""),
  ));
  const arm = element("div", "arm", element("h3", ""), element("div", modules > 40 ? "plot dense" : "plot", element("div", "levels"), ...bars));
  arm.dataset.arm = name;
  return arm;
}

// arms: [{name, values, sigmas, ripple: [lows, highs], alarms: Map(module -> kinds), doubted, remark}].
// The axis spans at least `reach` each way from `nominal`, and widens in steps, so that it does not jitter.
function drawBars(box, arms, { nominal, reach, limits, unit }) {
  const modules = arms[0].values.length, shape = JSON.stringify([NARROW.matches, arms.map((arm) => [arm.name, arm.values.length])]);
  if (box.dataset.shape !== shape) {
    box.dataset.shape = shape;
    box.classList.toggle("many", arms.length > 2);
    box.classList.toggle("long", modules > WIDE_MODULES);
    box.replaceChildren(...arms.map((arm) => armElement(arm.name, arm.values.length)));
  }
  const known = [...arms.flatMap((arm) => [...arm.values, ...(arm.ripple?.flat() ?? [])]).filter(Number.isFinite), ...limits], step = nominal / 10;
  const low = Math.min(nominal - reach, step * Math.floor(Math.min(...known) / step - 0.5));
  const high = Math.max(nominal + reach, step * Math.ceil(Math.max(...known) / step + 0.3));
  const share = (value) => 100 * Math.min(Math.max((value - low) / (high - low), 0), 1);

  arms.forEach(({ name, values, sigmas, ripple, alarms, doubted, remark }, place) => {
    const arm = box.children[place], finite = values.filter((value) => value !== null);
    const span = finite.length ? `${rounded(Math.min(...finite))} to ${rounded(Math.max(...finite))} ${unit}` : "no estimate";
    const alarmed = [...alarms.keys()].sort((a, b) => a - b);
    const named = alarmed.length ? `; alarm on ${alarmed.slice(0, 6).join(", ")}${alarmed.length > 6 ? " and more" : ""}` : "";
    arm.firstChild.textContent = `${name}: ${span}${named}${remark && `; ${remark}`}`;
    arm.classList.toggle("doubted", doubted);
    arm.querySelector(".levels").replaceChildren(...[nominal, ...limits].map((value, k) => {
      const level = element("div", k ? "level limit" : "level", element("span", "", rounded(value)));
      level.style.bottom = `${share(value)}%`;
      return level;
    }));
    arm.querySelectorAll(".module").forEach((module, j) => {
      const [bar, swing, whisker, label] = module.children, value = values[j], doubt = 3 * (sigmas?.[j] ?? 0);
      const text = value === null ? "-" : rounded(value), kinds = alarms.get(j + 1);
      bar.style.height = `${value === null ? 0 : share(value)}%`;
      const [least, most] = ripple?.map((each) => each[j]) ?? [];
      swing.hidden = !Number.isFinite(most - least);
      Object.assign(swing.style, { bottom: `${share(least)}%`, height: `${share(most) - share(least)}%` });
      whisker.style.bottom = `${share(value - doubt)}%`;
      whisker.style.height = `${value === null ? 0 : share(value + doubt) - share(value - doubt)}%`;
      if (modules <= LABELLED_MODULES) label.textContent = text;
      module.classList.toggle("alarm", Boolean(kinds));
      module.title = `module ${j + 1}: ${text} ${unit}${doubt ? ` ± ${doubt.toPrecision(2)}` : ""}${swing.hidden ? "" : `, swinging from ${rounded(least)} to ${rounded(most)}`}${kinds ? `, ${kinds.join(", ")}` : ""}`;
    });
  });
}
