// A job that has not ended: its figures, its plot, and the button that stops it.

import { blob, jobPath } from "./api.js";
import { card, el, fill, hint, working } from "./dom.js";
import { seconds } from "./format.js";
import { note, notesOn } from "./notes.js";
import { progressPlot } from "./plot.js";
import { attempt } from "./problems.js";
import { proofTiles, tile, tiles } from "./tiles.js";

const MOST_POINTS = 200;

export function progressView(id, signal) {
  let { points = [], timeLimit } = notesOn(id);
  let pointSeenAt = performance.now();
  let stopping = false;
  const plot = progressPlot(signal);
  const activity = el("div", { role: "status" });
  const figures = el("div");
  const refusal = el("div");
  const stop = el("button", { type: "button", click: () => attempt(stop, refusal, cancel) });

  async function cancel() {
    await blob(jobPath(id, "cancel"), { method: "POST" });
    stopping = true;
  }

  function record({ seconds, phi, lower_bound: bound }) {
    if (seconds === points.at(-1)?.seconds) return;
    // A job that lost its worker starts again from the beginning.
    if (seconds < points.at(-1)?.seconds) points = [];
    if (points.length >= MOST_POINTS) points = points.filter((_, index) => index % 2 === 0);
    points.push({ seconds, phi, bound });
    pointSeenAt = performance.now();
    note(id, { points });
  }

  function show(job) {
    // A job that had ended before this browser saw it has no history to add to.
    if (job.result ? points.length : job.progress) record(job.result ?? job.progress);
    if (job.result) return plot.draw(points, job.result.seconds);
    const words = describe(job, stopping);
    if (activity.textContent !== words) fill(activity, working(words));
    stop.textContent = job.progress ? "Stop and keep the best so far" : "Stop";
    if (!job.progress) return;
    // Progress carries the time of its last change, and the clock has run on since.
    const elapsed = job.progress.seconds + (performance.now() - pointSeenAt) / 1000;
    const limit = timeLimit ? `of at most ${seconds(timeLimit)}` : "so far";
    fill(figures, tiles(proofTiles(job.progress), tile("Time", seconds(Math.floor(elapsed)), limit)));
    plot.draw(points, elapsed);
  }

  const element = card(
    "The search",
    el("div", { class: "actions spread" }, activity, stop),
    refusal,
    figures,
    plot.element,
    hint("You can close this page: the job goes on, and its address leads back here."),
  );
  return { element, plot, show };
}

function describe(job, stopping) {
  if (stopping) return "Stopping…";
  if (job.status === "queued") return "Waiting for a free worker…";
  return job.progress ? "Improving the plan and its proof…" : "Looking for a first plan…";
}
