// A bar for each module of each arm. Plain elements, since they move four times a second for days.
"use strict";

const LABELLED_MODULES = 12, MOST_BARS = 120;
const rounded = (value) => String(Number(value.toPrecision(4)));

// Left alone, text can be selected, and a screen reader does not repeat it.
function replaceIfChanged(box, items, make) {
  if (box.dataset.items === JSON.stringify(items)) return;
  box.dataset.items = JSON.stringify(items);
  box.replaceChildren(...items.map(make));
}

function moduleText({ values, sigmas, ripple, alarms }, j, unit, withRipple = true) {
  const doubt = 3 * (sigmas?.[j] ?? 0), [least, most] = ripple?.map((each) => each[j]) ?? [], kinds = alarms.get(j + 1);
  const swing = withRipple && Number.isFinite(most - least) ? `, swinging from ${rounded(least)} to ${rounded(most)}` : "";
  const value = `${values[j] === null ? "-" : rounded(values[j])} ${unit}${doubt ? ` ± ${Number(doubt.toPrecision(2))}` : ""}`;
  return `module ${j + 1}: ${value}${swing}${kinds ? `, ${kinds.join(", ")}` : ""}`;
}

function plotElement(modules) {
  const every = [1, 2, 5, 10].find((step) => modules / step <= (NARROW.matches ? 12 : 20));
  const bars = Array.from({ length: modules }, (_, j) => element(
    "div", "module", element("div", "bar"), element("div", "ripple"), element("div", "whisker"), element("span", "value"),
    element("span", "number", (j === 0 && every > 2) || (j + 1) % every === 0 ? j + 1 : ""),
  ));
  return [element("div", modules > 40 ? "plot dense" : "plot", element("div", "levels"), ...bars)];
}

// arms: [{name, values, sigmas, ripple: [lows, highs], alarms: Map(module -> kinds), doubted, remark}].
function drawModules(box, arms, scale) {
  const long = arms.some((arm) => arm.values.length > MOST_BARS), shape = JSON.stringify([NARROW.matches, arms.map((arm) => [arm.name, arm.values.length])]);
  if (box.dataset.shape !== shape) {
    box.dataset.shape = shape;
    box.classList.toggle("many", arms.length > 2);
    box.parentElement.classList.toggle("long", long);
    box.replaceChildren(...arms.map(({ name, values }) => {
      const arm = element("div", "arm", element("h3", ""), ...(long ? mapElement : plotElement)(values.length));
      arm.dataset.arm = name;
      return arm;
    }));
  }
  arms.forEach(({ name, values, alarms, doubted, remark }, place) => {
    const arm = box.children[place], finite = values.filter((value) => value !== null);
    const span = finite.length ? `${rounded(Math.min(...finite))} to ${rounded(Math.max(...finite))} ${scale.unit}` : "no estimate";
    const alarmed = [...alarms.keys()].sort((a, b) => a - b);
    const named = alarmed.length ? `; alarm on ${alarmed.slice(0, 6).join(", ")}${alarmed.length > 6 ? " and more" : ""}` : "";
    arm.firstChild.textContent = `${name}: ${span}${named}${remark && `; ${remark}`}`;
    arm.classList.toggle("doubted", doubted);
  });
  (long ? drawMaps : drawBars)(box, arms, scale);
}

// The axis spans at least `reach` each way from `nominal`, and widens in steps, so that it does not jitter.
function drawBars(box, arms, { nominal, reach, limits, unit }) {
  const known = [...arms.flatMap((arm) => [...arm.values, ...(arm.ripple?.flat() ?? [])]).filter(Number.isFinite), ...limits], step = nominal / 10;
  const low = Math.min(nominal - reach, step * Math.floor(Math.min(...known) / step - 0.5));
  const high = Math.max(nominal + reach, step * Math.ceil(Math.max(...known) / step + 0.3));
  const share = (value) => 100 * Math.min(Math.max((value - low) / (high - low), 0), 1);

  arms.forEach((each, place) => {
    const arm = box.children[place], { values, sigmas, ripple, alarms } = each;
    arm.querySelector(".levels").replaceChildren(...[nominal, ...limits].map((value, k) => {
      const level = element("div", k ? "level limit" : "level", element("span", "", rounded(value)));
      level.style.bottom = `${share(value)}%`;
      return level;
    }));
    arm.querySelectorAll(".module").forEach((module, j) => {
      const [bar, swing, whisker, label] = module.children, value = values[j], doubt = 3 * (sigmas?.[j] ?? 0);
      bar.style.height = `${value === null ? 0 : share(value)}%`;
      const [least, most] = ripple?.map((each) => each[j]) ?? [];
      swing.hidden = !Number.isFinite(most - least);
      Object.assign(swing.style, { bottom: `${share(least)}%`, height: `${share(most) - share(least)}%` });
      whisker.style.bottom = `${share(value - doubt)}%`;
      whisker.style.height = `${value === null ? 0 : share(value + doubt) - share(value - doubt)}%`;
      if (values.length <= LABELLED_MODULES) label.textContent = value === null ? "-" : rounded(value);
      module.classList.toggle("alarm", alarms.has(j + 1));
      module.title = moduleText(each, j, unit);
    });
  });
}
