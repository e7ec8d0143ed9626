// One object: which caches hold it, why the others do not, and where each client gets it.

import { el, fill, hint, named, strong, working } from "../dom.js";
import { amount, counted } from "../format.js";
import { attempt } from "../problems.js";
import { idColumn, numberColumn, table, textColumn } from "../table.js";

const SUGGESTIONS = 3;
const ROUTES_SAMPLED = 200;

const VERDICTS = {
  pinned: "Held: it is pinned",
  held: "Held",
  forbidden: "Forbidden here",
  too_large: "Larger than the cache",
  no_gain: "Would save no more than it costs",
  would_help: "Would help, and fits",
  outbid: "Other objects save more",
  fill_budget: "Too little fill budget is left",
  no_room: "Worth its price, but no room",
};

const BIDS = [
  idColumn("Cache", (row) => row.cache),
  textColumn("Verdict", (row) => VERDICTS[row.verdict]),
  numberColumn(
    "Saving",
    (row) => row.saving,
    (saving) => (saving === null ? "only source" : amount(saving)),
  ),
  numberColumn("Bid", (row) => row.bid),
  numberColumn("Price", (row) => row.price),
];

const ROUTES = [
  idColumn("Client", (row) => row.client),
  idColumn("Served from", (row) => row.cache ?? "the origin"),
  numberColumn("Requests", (row) => row.requests),
  numberColumn("Cost of each", (row) => row.cost),
  idColumn(
    "If that fails",
    (row) => row.fallback_cache ?? (row.fallback === "origin" ? "the origin" : "no source"),
  ),
];

/** `report` fetches a report on the job, by name. */
export function lookupView(report) {
  const field = el("input", { id: "object", required: "", autocapitalize: "off", spellcheck: false });
  const button = el("button", {}, "Look up");
  const suggestions = el("div", { class: "actions" });
  const status = el("div", { "aria-live": "polite" });
  const tables = el("div");

  function lookUp(object) {
    return attempt(button, status, async () => {
      field.value = object;
      fill(tables);
      fill(status, working("Looking it up…"));
      const [why, routing] = await Promise.all([report("why", { object }), report("routing", { object })]);
      fill(status, whereabouts(why));
      fill(tables, bidsView(why.rows), routing.rows.length > 0 && routesView(routing.rows));
    });
  }

  async function suggest() {
    // The look-up works without them, and reports its own failures.
    const { rows } = await report("routing", { limit: ROUTES_SAMPLED }).catch(() => ({ rows: [] }));
    const objects = new Set(rows.toSorted((a, b) => b.requests - a.requests).map((row) => row.object));
    const buttons = [...objects]
      .slice(0, SUGGESTIONS)
      .map((object) =>
        el("button", { type: "button", class: "plain", click: () => lookUp(object) }, named(object)),
      );
    fill(suggestions, buttons.length > 0 && hint("For example:"), buttons);
  }

  function submit(event) {
    event.preventDefault();
    lookUp(field.value);
  }

  const label = el("label", { for: "object" }, "The object’s id, exactly as in the instance");
  const form = el("form", { submit }, label, el("div", { class: "lookup" }, field, button));
  return { element: [form, suggestions, status, tables], suggest };
}

function whereabouts({ object, size, requests, min_copies: least, held_by: holders }) {
  const held = holders.length
    ? `The plan keeps it in ${counted(holders.length, "cache")}`
    : "No cache keeps it";
  return el(
    "p",
    {},
    strong(named(object)),
    ` has size ${amount(size)} and ${counted(requests, "request")}. ${held}`,
    least > 0 ? `; the rules ask for at least ${amount(least)}.` : ".",
  );
}

const bidsView = (rows) => [
  el("h4", {}, "Why it is here and not there"),
  hint(
    "The saving is what a copy takes off the cost of requests, or would. ",
    "The bid is that, less the copy’s own cost, for each unit of size. ",
    "A copy tends to win its place when its bid beats the cache’s price.",
  ),
  table("Copies", BIDS, rows),
];

const routesView = (rows) => [
  el("h4", {}, "Where each client gets it"),
  table(
    "Routes",
    ROUTES,
    rows.toSorted((a, b) => b.requests - a.requests),
  ),
];
