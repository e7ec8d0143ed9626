// The plot of Φ falling and the bound rising.

import { el, fill, svg } from "./dom.js";
import { compact, cost, seconds } from "./format.js";

const HEIGHT = 240;
const MARGIN = { top: 8, right: 12, bottom: 30 };
const LETTER_WIDTH = 7;

/** `draw` takes points of {seconds, phi, bound}, and the time at which the lines end. */
export function progressPlot(signal) {
  const canvas = el("div");
  const legend = el(
    "figcaption",
    { class: "legend" },
    el("span", {}, el("span", { class: "swatch phi" }), "Cost of the best plan so far (Φ)"),
    el("span", {}, el("span", { class: "swatch bound" }), "Lower bound"),
    el("span", {}, el("span", { class: "swatch between" }), "The best possible cost is in here"),
  );
  const element = el("figure", { class: "plot", hidden: "" }, canvas, legend);
  let points = [];
  let end = 0;

  // It is drawn at its real width, so that its labels keep their size on a phone.
  function redraw() {
    if (points.length && canvas.clientWidth) fill(canvas, chart(points, end, canvas.clientWidth));
  }

  const resizing = new ResizeObserver(redraw);
  resizing.observe(canvas);
  signal.addEventListener("abort", () => resizing.disconnect());

  function draw(newPoints, newEnd) {
    [points, end] = [newPoints, Math.max(newEnd, 0.001)];
    element.hidden = points.length === 0;
    redraw();
  }

  return { element, draw, hasHistory: () => points.length > 2 };
}

function chart(points, end, width) {
  const [low, high] = costRange(points);
  const digits = Math.ceil(Math.log10(high / (high - low))) + 2;
  const levels = ticks(low, high, 6).map((value) => ({ value, label: compact(value, digits) }));
  const left = LETTER_WIDTH * Math.max(...levels.map(({ label }) => label.length)) + 8;
  const [right, top, bottom] = [width - MARGIN.right, MARGIN.top, HEIGHT - MARGIN.bottom];
  const x = (time) => left + ((right - left) * time) / end;
  const y = (value) => bottom - ((bottom - top) * (value - low)) / (high - low);
  // A figure holds until the next one, so each line is a staircase. What is below the plot is cut off.
  const corners = (series) =>
    points.flatMap((point, index) => {
      const level = Math.min(y(point[series]), HEIGHT);
      return [point.seconds, points[index + 1]?.seconds ?? end].map((time) => `${x(time)},${level}`);
    });
  const area = [...corners("phi"), ...corners("bound").reverse()];
  return svg(
    "svg",
    { viewBox: `0 0 ${width} ${HEIGHT}`, height: HEIGHT, role: "img", "aria-label": inWords(points, end) },
    levels.map(({ value, label }) => [
      svg("line", { x1: left, x2: right, y1: y(value), y2: y(value) }),
      svg("text", { x: left - 8, y: y(value) + 4, "text-anchor": "end" }, label),
    ]),
    ticks(0, end, width / 90).map((time) =>
      svg("text", { x: x(time), y: HEIGHT - 8, "text-anchor": "middle" }, seconds(time)),
    ),
    svg(
      "svg",
      { width, height: bottom + 4 },
      svg("polygon", { class: "between", points: area.join(" ") }),
      ["bound", "phi"].map((series) => [
        svg("polyline", { class: series, points: corners(series).join(" ") }),
        svg("circle", { class: series, cx: right, cy: y(points.at(-1)[series]), r: 3.5 }),
      ]),
    ),
  );
}

function inWords(points, end) {
  const change = (series) => `from ${cost(points[0][series])} to ${cost(points.at(-1)[series])}`;
  return `In ${seconds(end)} the cost went ${change("phi")}, and the lower bound ${change("bound")}.`;
}

/** The first bounds are often near 0. They are left below the plot, or they would flatten the rest. */
function costRange(points) {
  const highest = Math.max(...points.map((point) => point.phi));
  const lowest = points.find((point) => point.bound >= points.at(-1).bound / 2).bound;
  const margin = Math.max(0.08 * (highest - lowest), 1e-6 * highest) || 1;
  return [Math.max(0, lowest - margin), highest + margin];
}

/** Round numbers between the two ends, at most about `count` of them. */
function ticks(low, high, count) {
  const least = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(least));
  const step = power * ([1, 2, 5].find((factor) => factor * power >= least) ?? 10);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step);
}
