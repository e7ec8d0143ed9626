// What the loss of each cache would cost.

import { el, hint, named, strong } from "../dom.js";
import { amount, counted, share } from "../format.js";
import { barColumn, idColumn, numberColumn, table } from "../table.js";

export function failuresView({ rows, phi }, hasLimits) {
  const rise = (row) => row.access_cost_rise;
  const steepest = rows.reduce((most, row) => Math.max(most, rise(row)), 0);
  const strands = rows.some((row) => row.unserved_requests > 0);
  const columns = [
    idColumn("Cache", (row) => row.cache),
    strands && numberColumn("Unserved", (row) => row.unserved_requests),
    barColumn("Extra cost", rise, steepest, amount),
    phi > 0 && numberColumn("Of the plan’s cost", (row) => rise(row) / phi, share),
    numberColumn("Requests to other caches", (row) => row.to_other_caches),
    numberColumn("To the origin", (row) => row.to_origin),
  ];
  return [
    el("p", {}, worstCase(rows[0], phi)),
    hint(
      "Each row loses one cache. ",
      hasLimits ? "All requests are routed anew within the limits" : "Its requests go to their next cheapest source",
      ", and no object is moved.",
    ),
    table("Failures", columns.filter(Boolean), rows),
  ];
}

function worstCase({ cache, unserved_requests: unserved, access_cost_rise: rise }, phi) {
  if (!unserved && !rise) return "No single failure makes requests cost more.";
  const scale = phi > 0 ? `, which is ${share(rise / phi)} of the plan’s cost` : "";
  const harm = unserved
    ? `${counted(unserved, "request")} would have no source at all`
    : `requests would cost ${amount(rise)} more${scale}`;
  return ["The worst cache to lose is ", strong(named(cache)), `: ${harm}.`];
}
