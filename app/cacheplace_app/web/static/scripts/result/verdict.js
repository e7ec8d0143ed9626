// The opening sentence: how much cheaper than today, and how close to the best possible.

import { el, fill, hint, strong, working } from "../dom.js";
import { amount, cost, gap, percentDown, percentUp, seconds } from "../format.js";
import { proofTiles, tile, tiles } from "../tiles.js";

const NOISE = 1e-9;

// What the plan is compared with.
const TODAY = {
  words: "what the caches hold today",
  subject: "Today’s placement",
  tile: "Cost today",
  meaning: "if nothing changes",
};
const SIMPLE_RULE = {
  words: "filling each cache with its own most requested objects",
  subject: "That placement",
  tile: "The simple rule’s cost",
  meaning: "each cache choosing alone",
  caveat: "The instance does not say what the caches hold today, so that simple rule stands in. ",
};

const ENDINGS = {
  optimal: "when the plan was proved the best",
  target_gap: "at its target gap",
  converged: "when it could improve no further",
  time_limit: "at its time limit",
  max_iterations: "at its limit of iterations",
  cancelled: "when it was stopped",
};

const BREACHES = {
  capacity: "overfills a cache",
  fill_budget: "exceeds a fill budget",
  pinned: "lacks a pinned copy",
  forbidden: "holds a forbidden copy",
  min_copies: "has too few copies of an object",
  max_load: "cannot serve every request within the load limits",
};

export function verdictView(result) {
  const sentence = el("p", { class: "verdict", role: "status" });
  const remarks = el("div", {}, working("Working out what it saves…"));
  const figures = el("div", {}, tiles(proofTiles(result)));
  const ending = `The search ended after ${seconds(result.seconds)}, ${ENDINGS[result.stopped_by]}.`;
  const say = (claim) => fill(sentence, "This plan ", claim, ", ", closeness(result), ".");

  function compare(summary) {
    const other = summary.current ?? summary.most_requested;
    const rival = summary.current ? TODAY : SIMPLE_RULE;
    say(comparison(other, rival.words));
    fill(remarks, hint(rival.caveat, breaches(other, rival.subject), `${ending} Method: ${result.method}.`));
    const baseline = other.phi !== null && tile(rival.tile, cost(other.phi), rival.meaning);
    fill(figures, tiles(baseline, proofTiles(result)));
  }

  say(["costs ", strong(cost(result.phi))]);
  return { element: [sentence, remarks, figures], remarks, compare };
}

function closeness(result) {
  if (result.optimal) return ["and is ", strong("the best possible")];
  if (result.gap >= 1) return ["but ", strong("nothing is proved"), " about how close it is to the best"];
  return ["and no plan can be more than ", strong(`${gap(result.gap)} cheaper`)];
}

function comparison({ phi, saving, saving_share: share, unserved_requests: unserved }, rival) {
  if (phi === null) {
    return [strong("serves every request"), `, where ${rival} leaves ${amount(unserved)} unserved`];
  }
  if (Math.abs(saving) <= NOISE * phi) return ["costs ", strong("the same"), ` as ${rival}`];
  const excess = share === null ? amount(-saving) : percentUp(-share);
  return ["costs ", strong(saving > 0 ? `${percentDown(share)} less` : `${excess} more`), ` than ${rival}`];
}

function breaches({ broken_rules: broken }, subject) {
  const faults = Object.keys(broken).flatMap((rule) => BREACHES[rule] ?? []);
  return (
    faults.length > 0 && `${subject} breaks rules that the plan must keep: it ${faults.join(", and ")}. `
  );
}
