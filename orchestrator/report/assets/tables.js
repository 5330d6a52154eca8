// Tables that sort by a click on a heading. They may be long, so their rows come from #data as needed.
"use strict";

const ROWS_AT_ONCE = 200;

// Numbers by their value, then text, and last what is missing, whichever way it sorts.
function compared(a, b, sign) {
  const rank = (text) => (text === "" || text === "-" ? 2 : Number.isNaN(Number(text)) ? 1 : 0);
  return rank(a) - rank(b) || sign * (rank(a) ? (a > b) - (a < b) : Number(a) - Number(b));
}

function makeSortable(table, rows) {
  const headings = [...table.tHead.rows[0].cells], more = element("button", "");
  function extend() {
    const body = table.tBodies[0];
    body.append(...rows.slice(body.rows.length, body.rows.length + ROWS_AT_ONCE).map((row) => tableRow(table, row)));
    Object.assign(more, { textContent: `Show more: ${body.rows.length} of ${rows.length} rows so far`, hidden: body.rows.length === rows.length });
  }
  headings.forEach((heading, k) => {
    heading.replaceChildren(element("button", "", heading.textContent));
    heading.onclick = () => {
      const order = heading.ariaSort === "ascending" ? "descending" : "ascending";
      for (const each of headings) each.ariaSort = each === heading ? order : null;
      rows.sort((a, b) => compared(a[k], b[k], order === "ascending" ? 1 : -1));
      table.tBodies[0].replaceChildren();
      extend();
    };
  });
  more.onclick = extend;
  table.after(more);
  extend();
}

document.querySelectorAll("table.sortable").forEach((table, k) => makeSortable(table, content.tables[k]));
