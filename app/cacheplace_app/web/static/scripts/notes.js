// What this browser knows of a job and the service does not: its file's name, and the progress seen.

import { load, save } from "./storage.js";

const JOBS_KEPT = 100;

const stored = () => load("localStorage", "notes") ?? [];

export const notesOn = (id) => stored().find((notes) => notes.id === id) ?? {};

export function note(id, news) {
  const others = stored().filter((notes) => notes.id !== id);
  save("localStorage", "notes", [{ ...notesOn(id), ...news, id }, ...others].slice(0, JOBS_KEPT));
}

/** Ids start with the time, so it is their ends that differ. */
export const titleOf = (id) => notesOn(id).title ?? `Job …${id.slice(-8)}`;
