// The opening sentence: how much cheaper than today, and how close to the best possible.

import { el, fill, hint, working } from "../dom.js";
import { amount, cost, counted, gap, percentDown, percentUp, seconds } from "../format.js";
import { proofTiles, tile, tiles } from "../tiles.js";

const NOISE = 1e-9;

const ENDINGS = {
  optimal: "proved this plan the best",
  target_gap: "reached its target gap",
  converged: "could improve no further",
  time_limit: "reached its time limit",
  max_iterations: "reached its limit of iterations",
  cancelled: "was stopped",
};

const BREACHES = {
  capacity: "overfills a cache",
  fill_budget: "exceeds a fill budget",
  pinned: "lacks a pinned copy",
  forbidden: "holds a forbidden copy",
  min_copies: "has too few copies of an object",
};

export function verdictView(result) {
  const closeness = result.optimal ? "no plan can be cheaper" : `no plan can beat it by more than ${gap(result.gap)}`;
  const sentence = el("p", { class: "verdict", role: "status" });
  const trouble = el("div", {}, working("Working out what it saves…"));
  const figures = el("div", {}, tiles(proofTiles(result)));
  const ending = `The ${result.method} method ${ENDINGS[result.stopped_by]} after ${seconds(result.seconds)}.`;
  const say = (claim) =>
    fill(sentence, "This plan ", el("strong", {}, claim), ", and ", el("strong", {}, closeness), ".");

  function compare(summary) {
    const other = summary.current ?? summary.most_requested;
    const rival = summary.current ? "what the caches hold today" : "keeping each site’s most requested objects";
    say(comparison(other, rival));
    fill(trouble, hint(caveats(summary, other), ending));
    const name = summary.current ? "Cost today" : "Cost of most requested";
    const meaning = summary.current ? "if nothing changes" : "each cache choosing alone";
    fill(figures, tiles(other.phi !== null && tile(name, cost(other.phi), meaning), proofTiles(result)));
  }

  say(`costs ${cost(result.phi)}`);
  return { element: [sentence, trouble, figures], trouble, compare };
}

function comparison({ phi, saving, saving_share: share, unserved_requests: unserved }, rival) {
  if (phi === null) return `serves every request, while ${rival} leaves ${counted(unserved, "request")} unserved`;
  if (Math.abs(saving) <= NOISE * phi) return `costs the same as ${rival}`;
  if (saving > 0) return `costs ${percentDown(share)} less than ${rival}`;
  return `costs ${share === null ? amount(-saving) : percentUp(-share)} more than ${rival}`;
}

function caveats(summary, other) {
  const breaches = Object.keys(other.broken_rules).flatMap((rule) => BREACHES[rule] ?? []);
  const which = summary.current ? "Today’s placement" : "That placement";
  return [
    !summary.current && "The instance does not say what the caches hold today, so that simple rule stands in. ",
    breaches.length > 0 && `${which} breaks rules that the plan must keep: it ${breaches.join(", and ")}. `,
  ];
}
