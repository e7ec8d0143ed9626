// A table that can be sorted and searched, and that shows its first rows until asked for more.

import { el, fill, hint, named } from "./dom.js";
import { amount } from "./format.js";

const FIRST_ROWS = 8;
// More would make the page slow, and searching and sorting reach the rest.
const MOST_ROWS = 2000;
const collator = new Intl.Collator("en", { numeric: true });

/** A column of ids. Each table starts with one, which names its rows. */
export const idColumn = (title, value) => ({ title, value, show: (row) => named(value(row)), text: true });

export const textColumn = (title, value) => ({ title, value, show: value, text: true });

export const numberColumn = (title, value, format = amount) => ({
  title,
  value,
  show: (row) => format(value(row)),
});

/** A column of numbers, each with a bar that is full at `most`. */
export function barColumn(title, value, most, format) {
  // The bars line up if every number has the same room.
  const room = `${Math.max(7, format(most).length)}ch`;
  function show(row) {
    const bar = el("span");
    bar.style.width = `${most > 0 ? 100 * Math.min(1, Math.max(0, value(row) / most)) : 0}%`;
    const track = el("span", { class: "track" }, bar);
    const number = el("span", {}, format(value(row)));
    number.style.minWidth = room;
    return el("span", { class: "measure" }, track, number);
  }
  return { title, value, show };
}

/** The rows stay in the order given until a heading is pressed. */
export function table(label, columns, rows) {
  const body = el("tbody");
  const nothing = hint("Nothing has that name.");
  const more = el("button", { type: "button", class: "plain", click: toggle });
  const finder = `Find a ${columns[0].title.toLowerCase()}`;
  const search = el("input", { type: "search", placeholder: finder, "aria-label": finder, input: draw });
  const headings = columns.map((column, index) => {
    const button = el("button", { type: "button", click: () => sortBy(index) }, column.title);
    return el("th", { scope: "col", class: alignment(column) }, button);
  });
  let expanded = false;

  function toggle() {
    expanded = !expanded;
    draw();
    if (!expanded) more.scrollIntoView({ block: "nearest" });
  }

  function sortBy(index) {
    const { value, text } = columns[index];
    const now = headings[index].ariaSort;
    const ascending = now ? now === "descending" : text;
    const compare = text ? collator.compare : (a, b) => (a ?? Infinity) - (b ?? Infinity);
    rows = rows.toSorted((a, b) => (ascending ? 1 : -1) * compare(value(a), value(b)));
    for (const heading of headings) heading.ariaSort = null;
    headings[index].ariaSort = ascending ? "ascending" : "descending";
    draw();
  }

  function draw() {
    const wanted = search.value.toLowerCase();
    const found = rows.filter((row) => columns[0].value(row).toLowerCase().includes(wanted));
    fill(
      body,
      found.slice(0, expanded ? MOST_ROWS : FIRST_ROWS).map((row) => line(columns, row)),
    );
    nothing.hidden = found.length > 0;
    more.hidden = found.length <= FIRST_ROWS;
    const most = found.length > MOST_ROWS ? `${amount(MOST_ROWS)} of` : "all";
    more.textContent = expanded ? `Show the first ${FIRST_ROWS}` : `Show ${most} ${amount(found.length)}`;
  }

  draw();
  const grid = el("table", { "aria-label": label }, el("thead", {}, el("tr", {}, headings)), body);
  const searchable = rows.length > FIRST_ROWS;
  return el(
    "div",
    { class: "table" },
    searchable && search,
    el("div", { class: "scroller" }, grid),
    nothing,
    more,
  );
}

const alignment = (column) => (column.text ? "text" : "number");

function line([first, ...rest], row) {
  const cells = rest.map((column) => el("td", { class: alignment(column) }, column.show(row)));
  return el("tr", {}, el("th", { scope: "row", class: "text" }, first.show(row)), cells);
}
