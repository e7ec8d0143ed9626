// The proof of the gap, in plain words, with the auction's figures for those who want them.

import { jobPath } from "../api.js";
import { el, hint, strong } from "../dom.js";
import { amount, cost, gap } from "../format.js";
import { downloadButton } from "./downloads.js";

export function certificateView(id, result, plot) {
  return [
    hint(
      "There are too many plans to try them all, so the solver proves a floor under them: the lower bound.",
    ),
    result.gap < 1
      ? proof(result)
      : el("p", {}, "The search ended before it had a floor above 0. Give it more time."),
    result.has_proof && [
      hint("With the instance and the plan, ", el("code", {}, "cacheplace verify"), " recomputes all of this."),
      downloadButton("Download the proof", jobPath(id, "proof"), "plan.proof"),
    ],
    plot.hasHistory() && [el("h4", {}, "The cost and the floor during the search"), plot.element],
    el(
      "details",
      {},
      el("summary", {}, "The certificate’s figures"),
      el("dl", { class: "facts" }, facts(result).map(fact)),
      downloadButton("Download the fees", jobPath(id, "duals"), "duals.json"),
    ),
  ];
}

function proof(result) {
  const { social_welfare: welfare, revenue } = result.certificate;
  const steps = [
    [
      strong("Objects bid for room. "),
      "Imagine that each object charges a fee for every request, never more than the origin would cost, ",
      "and uses that income to bid for room in the caches. ",
      `Whatever the fees, no plan can cost less than all the income (${cost(welfare + revenue)}) `,
      `minus the winning bids (${cost(revenue)}). That proves a floor of `,
      strong(cost(welfare)),
      ", which anybody can recompute from the fees.",
    ],
    cost(result.lower_bound) !== cost(welfare) && [
      strong("A closer search raises the floor. "),
      "The auction may sell part of a copy, but a real cache holds it whole or not at all. ",
      "The solver’s further work proves ",
      strong(cost(result.lower_bound)),
      result.has_proof ? ". The proof records this step." : ". The fees do not record this step.",
    ],
    [strong("The plan is measured against it. "), "It costs ", strong(cost(result.phi)), conclusion(result)],
  ];
  return el(
    "ol",
    { class: "steps" },
    steps.filter(Boolean).map((step) => el("li", {}, step)),
  );
}

function conclusion(result) {
  if (result.optimal) return ", which meets the floor: it is the best possible.";
  return [
    ". The best possible plan lies between the two, so it is at most ",
    strong(gap(result.gap)),
    " cheaper. It may be this very plan, since the floor can fall short.",
  ];
}

function facts({ certificate, equilibrium, ...result }) {
  const ratio = certificate.auction_ratio;
  const holds = certificate.auction_ratio_holds
    ? "true of this plan"
    : "not true of this plan; the gap still stands";
  return [
    ["Cost of requests", cost(result.total_access_cost), "requests × the cost of their source"],
    ["Cost of copies", cost(result.total_placement_cost), "placing, storing and fetching them"],
    ["Social welfare (SW)", cost(certificate.social_welfare), "the floor that the fees prove"],
    ["Revenue (Rev)", cost(certificate.revenue), "the winning bids"],
    ["γ", amount(certificate.gamma), "Rev / (Rev + SW)"],
    [
      "Auction ratio",
      amount(ratio),
      ratio === null ? "it needs SW > 0 and Rev ≥ 0" : `Φ ≤ ratio × SW is ${holds}`,
    ],
    equilibrium.is_nash === null
      ? ["Equilibrium", amount(null), "the game among the caches has no load limits"]
      : ["Equilibrium", equilibrium.is_nash ? "yes" : "no", "whether no cache gains by changing one copy"],
  ];
}

const fact = ([name, figure, meaning]) =>
  el("div", {}, el("dt", {}, name), el("dd", {}, figure), el("dd", { class: "hint" }, meaning));
