// How far the plan takes each load limit, and what more bandwidth would be worth.

import { el, hint, strong } from "../dom.js";
import { amount, counted, share } from "../format.js";
import { barColumn, idColumn, numberColumn, table, textColumn } from "../table.js";

export function limitsView(limits, result) {
  const prices = { cache: result.load_prices, link: result.link_prices };
  const price = (row) => prices[row.kind][row.id];
  const binding = limits.filter((row) => row.binds).length;
  const columns = [
    idColumn("Limit", (row) => row.id),
    textColumn("Kind", (row) => row.kind),
    barColumn("Use", (row) => row.use ?? 1, 1, share),
    textColumn("Binds", (row) => (row.binds ? "yes" : "no")),
    numberColumn("Price", price),
    numberColumn("Traffic", (row) => row.traffic),
    numberColumn("Maximum", (row) => row.max_load),
  ];
  return [
    el("p", {}, "The plan uses all of ", strong(amount(binding)), ` of its ${counted(limits.length, "limit")}.`),
    hint(
      "Traffic is requests × size. A limit’s ",
      strong("price"),
      " is about how much the cost would fall with one more unit of traffic, so add bandwidth where the ",
      "price is highest.",
    ),
    table(
      "Load limits",
      columns,
      limits.toSorted((a, b) => b.binds - a.binds || price(b) - price(a)),
    ),
  ];
}
