// Headline figures, each with a few words on what it means.

import { el } from "./dom.js";
import { cost, gap } from "./format.js";

export const tiles = (...children) => el("dl", { class: "tiles" }, children);

export const tile = (name, figure, meaning) =>
  el(
    "div",
    {},
    el("dt", {}, name),
    el("dd", { class: "figure" }, figure),
    el("dd", { class: "hint" }, meaning),
  );

/** For a job's progress or its result. */
export const proofTiles = (proof) => [
  tile("This plan’s cost (Φ)", cost(proof.phi), "of all requests and copies"),
  tile("Lower bound", cost(proof.lower_bound), "no plan can cost less"),
  tile("Gap", gap(proof.gap), "the most left to gain"),
];
