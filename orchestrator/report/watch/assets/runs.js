// The list of runs, and which one is shown. The reader's choice is kept in the address, so it outlasts a reload.
"use strict";

let shownId = null;
const pickedId = () => new URLSearchParams(location.hash.slice(1)).get("run");
const runName = ({ run, node, status }) => `${status?.name ?? "run"} on ${node} (${run.slice(0, 6)})`;

// With no choice made, the page keeps to a run for as long as that goes on, and then moves to the newest.
function chosenRun(runs) {
  const byRun = (id) => runs.find(({ run }) => run === id), shown = byRun(shownId);
  const newest = runs.findLast(({ going }) => going) ?? runs.at(-1);
  const run = byRun(pickedId()) ?? (shown?.going ? shown : newest);
  shownId = run?.run;
  return run;
}

// Each run keeps its element, so that a tap is not lost to an update. Those that go on come first.
function listRuns(runs, shown) {
  const list = document.getElementById("runs"), links = new Map([...list.children].map((link) => [link.dataset.run, link]));
  const ordered = [...runs].reverse().sort((a, b) => b.going - a.going).map((run) => {
    const link = links.get(run.run) ?? element("a", "", element("b", ""), element("span", "")), [text, tone] = run.worst;
    Object.assign(link, { className: tone, href: `#${new URLSearchParams({ run: run.run })}`, ariaCurrent: String(run === shown) });
    link.dataset.run = run.run;
    const state = run.going || text.startsWith("The run") ? text : `Ended. ${text}`;
    [runName(run), state.replaceAll("`", "")].forEach((words, k) => link.children[k].textContent === words || (link.children[k].textContent = words));
    return link;
  });
  if (ordered.length !== list.children.length || ordered.some((link, k) => link !== list.children[k])) list.replaceChildren(...ordered);
  document.getElementById("follow").hidden = !pickedId();
}

// The list scrolls out of view, but the signs do not.
function otherRunsSigns(runs, shown) {
  const [first, ...more] = runs.filter((run) => run !== shown && run.going && run.worst[1] === "bad");
  return first ? [[`Another run, ${runName(first)}: ${first.worst[0]}${more.length ? `; and ${more.length} more in the list` : ""}`, "bad"]] : [];
}
