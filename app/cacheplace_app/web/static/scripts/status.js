// A job's status, as a badge.

import { el } from "./dom.js";

const WORDS = {
  queued: "Waiting",
  running: "Running",
  succeeded: "Done",
  failed: "Failed",
  cancelled: "Stopped",
};

export const hasEnded = (job) => job.status !== "queued" && job.status !== "running";

export const badge = (job) => el("span", { class: `badge ${job.status}` }, WORDS[job.status]);
