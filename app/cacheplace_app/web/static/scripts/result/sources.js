// The shares of requests, by where they are served.

import { el, hint } from "../dom.js";
import { amount, counted, share } from "../format.js";
import { tile, tiles } from "../tiles.js";

const SOURCES = [
  ["local", "Local cache", "the client’s own, or else its cheapest"],
  ["other_cache", "Another cache", "a neighbour holds the object"],
  ["origin", "Origin", "no cheaper cache holds it"],
];

export function sourcesView({ shares, requests, mean_cost: mean }) {
  if (!requests) return hint("The instance has no requests.");
  const parts = SOURCES.filter(([source]) => shares[source] > 0).map(([source]) => {
    const part = el("span", { class: source });
    part.style.width = `${100 * shares[source]}%`;
    return part;
  });
  const legend = SOURCES.map(([source, name, meaning]) =>
    tile([el("span", { class: `swatch ${source}` }), name], share(shares[source]), meaning),
  );
  return [
    hint(
      "Every request goes to its cheapest source. ",
      `Over ${counted(requests, "request")}, the mean cost is ${amount(mean)}.`,
    ),
    el("div", { class: "shares", "aria-hidden": true }, parts),
    tiles(legend),
  ];
}
