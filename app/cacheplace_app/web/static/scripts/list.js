// The list of jobs, a page at a time, kept up to date.

import { addressOf, openJobId } from "./address.js";
import { json } from "./api.js";
import { byId, el, fill } from "./dom.js";
import { gap, moment } from "./format.js";
import { titleOf } from "./notes.js";
import { insist, pause } from "./problems.js";
import { badge, hasEnded } from "./status.js";

const PAGE_SIZE = 8;
const BUSY_SECONDS = 2;
const IDLE_SECONDS = 15;

const list = byId("jobs");
const newer = byId("newer-jobs");
const older = byId("older-jobs");

// The cursors that led to the page on show.
const cursors = [];
let nextCursor = null;
let watching = null;

export async function refreshList() {
  watching?.abort();
  const { signal } = (watching = new AbortController());
  const query = { limit: PAGE_SIZE, ...(cursors.length && { cursor: cursors.at(-1) }) };
  for (;;) {
    const page = await insist(byId("jobs-notice"), signal, () => json("jobs", { query, signal }));
    fill(byId("jobs-notice"));
    show(page);
    do await pause(page.jobs.every(hasEnded) ? IDLE_SECONDS : BUSY_SECONDS);
    while (document.hidden && !signal.aborted);
  }
}

export function showNewestJobs() {
  cursors.length = 0;
  refreshList();
}

function show({ jobs, next_cursor }) {
  const focused = document.activeElement;
  nextCursor = next_cursor;
  const entries = jobs.map(entry);
  // New copies of the same links would disturb a screen reader, or a click that is under way.
  if (!fill(list.cloneNode(), entries).isEqualNode(list)) fill(list, entries);
  byId("no-jobs").hidden = jobs.length > 0;
  newer.hidden = cursors.length === 0;
  older.hidden = nextCursor === null;
  // The keyboard keeps its place, though the link or the button that had it is gone.
  if (!focused.isConnected || focused.hidden) {
    const links = [...list.querySelectorAll("a")];
    (links.find((link) => link.href === focused.href) ?? links[0])?.focus({ preventScroll: true });
  }
}

function entry(job) {
  const progress = job.result ?? job.progress;
  const link = el(
    "a",
    { href: addressOf(job.id), "aria-current": job.id === openJobId() },
    el("span", { class: "title" }, titleOf(job.id)),
    badge(job),
    el("span", { class: "hint" }, moment(job.created_at)),
    progress && el("span", { class: "hint" }, `gap ${gap(progress.gap)}`),
  );
  return el("li", {}, link);
}

newer.addEventListener("click", () => {
  cursors.pop();
  refreshList();
});

older.addEventListener("click", () => {
  if (cursors.at(-1) !== nextCursor) cursors.push(nextCursor);
  refreshList();
});
