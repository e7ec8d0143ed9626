// Downloads. They are fetched and then saved, since a plain link could not carry the API key.

import { blob, jobPath } from "../api.js";
import { el, fill, hint, working } from "../dom.js";
import { attempt } from "../problems.js";

// A browser may read the file some time after the click.
const KEEP_MILLISECONDS = 60_000;

export function downloadsView(id) {
  return el(
    "div",
    { class: "downloads" },
    el(
      "div",
      {},
      downloadButton("Download the plan", jobPath(id), "plan.json"),
      hint("JSON: the objects that each cache should hold."),
    ),
    el(
      "div",
      {},
      downloadButton("Download the changes", jobPath(id, "changes"), "changes.csv", { format: "csv" }),
      hint("CSV: what each cache fetches and evicts, in order."),
    ),
  );
}

export function downloadButton(label, path, name, query) {
  const status = el("div", { "aria-live": "polite" });
  const button = el("button", { type: "button", click: () => attempt(button, status, download) }, label);

  async function download() {
    fill(status, working("Preparing the file…"));
    const address = URL.createObjectURL(await blob(path, { query }));
    el("a", { href: address, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(address), KEEP_MILLISECONDS);
    fill(status);
  }

  return el("div", { class: "download" }, button, status);
}
