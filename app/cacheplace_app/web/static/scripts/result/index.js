// A job's result. What the job itself says is shown at once, and each report when it arrives.

import { jobPath, json } from "../api.js";
import { card, el, fill, working } from "../dom.js";
import { insist } from "../problems.js";
import { cachesView } from "./caches.js";
import { certificateView } from "./certificate.js";
import { downloadButton, downloadsView } from "./downloads.js";
import { failuresView } from "./failures.js";
import { limitsView } from "./limits.js";
import { lookupView } from "./lookup.js";
import { sourcesView } from "./sources.js";
import { verdictView } from "./verdict.js";

export function resultView({ id, result }, plot, signal) {
  const report = (name, query) => json(jobPath(id, name), { query, signal });
  const hasLimits = Boolean(result.load_prices ?? result.link_prices);
  const [caches, limits, sources, failures] = [1, 2, 3, 4].map(() => el("div", {}, working("Working this out…")));
  const verdict = verdictView(result);
  const lookup = lookupView(report);
  const asCsv = (name) =>
    downloadButton("Download as CSV", jobPath(id, name), `${name}.csv`, { format: "csv" });

  insist(verdict.remarks, signal, () => report("summary")).then((summary) => {
    verdict.compare(summary);
    fill(caches, cachesView(summary.rows, result.prices), asCsv("summary"));
    if (hasLimits) fill(limits, limitsView(summary.limits, result));
    fill(sources, sourcesView(summary));
    // The service works on two large reports at a time, and this one matters least.
    lookup.suggest();
  });
  insist(failures, signal, () => report("failures")).then((losses) => {
    fill(failures, failuresView(losses, hasLimits), asCsv("failures"));
  });

  return [
    el("section", { class: "card", "aria-label": "The result" }, verdict.element, downloadsView(id)),
    card("How full each cache is, and where more disk would help", caches),
    hasLimits && card("Which load limits bind, and where more bandwidth would help", limits),
    card("Where requests are served from", sources),
    card("If a cache fails", failures),
    card("How we know that the plan is this good", certificateView(id, result, plot)),
    card("Look up an object", lookup.element),
  ];
}
