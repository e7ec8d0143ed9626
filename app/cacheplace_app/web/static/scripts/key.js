// The API key: asked for when the service wants one, and kept for the life of the tab.

import { byId } from "./dom.js";
import { load, save } from "./storage.js";

const dialog = byId("key-dialog");
const field = byId("key");
const forget = byId("forget-key");
const news = new EventTarget();

let key = load("sessionStorage", "key");
let asking = null;
let dismissedAt = -Infinity;

export const currentKey = () => key;

/** Settles when a key is next entered. */
export const nextKey = () => new Promise((resolve) => news.addEventListener("key", resolve, { once: true }));

/**
 * Whether there is now a key to try in place of `refused`, which was sent at `sentAt`. Requests that fail
 * together share one prompt, even if the answer to one comes after the prompt was dismissed.
 */
export async function replaceKey(refused, sentAt) {
  if (key !== null && key !== refused) return true;
  if (asking === null && sentAt < dismissedAt) return false;
  asking ??= ask(refused !== null).finally(() => (asking = null));
  return asking;
}

async function ask(wasRefused) {
  keep(null);
  byId("key-refused").hidden = !wasRefused;
  dialog.returnValue = "";
  dialog.showModal();
  await new Promise((resolve) => dialog.addEventListener("close", resolve, { once: true }));
  const entered = field.value.trim();
  field.value = "";
  if (dialog.returnValue !== "use") {
    dismissedAt = performance.now();
    return false;
  }
  keep(entered);
  news.dispatchEvent(new Event("key"));
  return true;
}

function keep(value) {
  key = value;
  forget.hidden = key === null;
  save("sessionStorage", "key", key);
}

forget.hidden = key === null;
forget.addEventListener("click", () => {
  keep(null);
  location.reload();
});
