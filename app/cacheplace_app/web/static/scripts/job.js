// One job: its progress while it runs, and then its result or its error.

import { blob, jobPath, json } from "./api.js";
import { el, fill, hint, working } from "./dom.js";
import { moment } from "./format.js";
import { titleOf } from "./notes.js";
import { attempt, insist, notice, pause } from "./problems.js";
import { progressView } from "./progress.js";
import { resultView } from "./result/index.js";
import { badge, hasEnded } from "./status.js";

// The service holds each answer this long, unless the job ends sooner.
const WAIT_SECONDS = { queued: 0.5, running: 0.25 };

const FAILURES = {
  infeasible: ["No plan can keep the rules", "Add capacity or an origin, or relax pins, bans and budgets."],
  no_placement_found: ["No plan was found in time", "Try a longer time limit, or another method."],
  too_large: ["The instance is too large", "Try the auction method, or a worker with more memory."],
  worker_lost: ["The worker was lost", "It may have run out of memory. Its log has more."],
  internal: ["The solver met an error", "This is a bug. The worker’s log has more."],
};

/** Follows the job until `signal` aborts, and calls `onChange` when its status changes. */
export function jobView(id, signal, onChange) {
  const status = el("span", { role: "status" });
  const facts = hint();
  const refusal = el("div");
  const trouble = el("div", { class: "trouble" });
  const body = el("div", { class: "stack" }, working("Looking for the job…"));
  const remove = el(
    "button",
    { type: "button", class: "plain", hidden: "", click: confirmDeletion },
    "Delete",
  );
  const title = el("h2", { tabindex: -1 }, titleOf(id));

  function confirmDeletion() {
    if (!confirm("Delete this job, with its instance and its plan?")) return;
    attempt(remove, refusal, async () => {
      await blob(jobPath(id), { method: "DELETE" });
      if (!signal.aborted) location.hash = "";
    });
  }

  let serviceWaits = true;

  /** Returns the job. If the service's limit on `wait` is too low, the page waits in its place. */
  async function poll(seconds) {
    if (!serviceWaits) await pause(seconds);
    const query = { placement: false, wait: serviceWaits ? seconds : 0 };
    return json(jobPath(id), { query, signal }).catch((problem) => {
      if (problem.status !== 422 || !query.wait) throw problem;
      serviceWaits = false;
      return poll(seconds);
    });
  }

  async function follow() {
    const progress = progressView(id, signal);
    let job = null;
    do {
      const before = job?.status;
      job = await insist(trouble, signal, () => poll(WAIT_SECONDS[before] ?? 0));
      progress.show(job);
      if (job.status === before) continue;
      remove.hidden = false;
      fill(status, badge(job));
      fill(facts, `Submitted ${moment(job.created_at)}`);
      if (before) onChange();
      if (!before && !hasEnded(job)) fill(body, progress.element);
    } while (!hasEnded(job));
    if (body.contains(document.activeElement)) title.focus({ preventScroll: true });
    fill(body, outcome(job, progress.plot, signal));
  }

  follow();
  const heading = el("header", { class: "job-heading" }, title, status, facts, remove);
  return el("article", { class: "stack job" }, heading, refusal, trouble, body);
}

function outcome(job, plot, signal) {
  if (!job.result && !job.error) return el("p", { class: "card" }, "The job was stopped before it had a plan.");
  const warnings = (job.result?.warnings ?? []).map((text) => notice("Warning", el("p", {}, text)));
  return [job.error && failure(job), warnings, job.result && resultView(job, plot, signal)];
}

function failure({ error, result }) {
  const [title, advice] = FAILURES[error.code] ?? ["The job failed", error.code];
  const kept = result && el("p", {}, "Below is the best plan that the job had stored.");
  return notice(title, el("p", { class: "detail" }, error.detail), el("p", {}, advice), kept);
}
