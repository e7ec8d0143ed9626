// The plot of Φ falling and the bound rising.

import { el, fill, svg } from "./dom.js";
import { compact, cost, seconds } from "./format.js";

const HEIGHT = 240;
const MARGIN = { top: 10, right: 16, bottom: 26, left: 62 };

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
  const redraw = () => points.length && canvas.clientWidth && fill(canvas, chart(points, end, canvas.clientWidth));
  const resizing = new ResizeObserver(redraw);
  resizing.observe(canvas);
  signal.addEventListener("abort", () => resizing.disconnect());

  function draw(newPoints, newEnd) {
    [points, end] = [newPoints, Math.max(newEnd, 0.001)];
    element.hidden = points.length === 0;
    redraw();
  }

  return { element, draw, hasHistory: () => points.length > 1 };
}

function chart(points, end, width) {
  const [left, right, top, bottom] = [MARGIN.left, width - MARGIN.right, MARGIN.top, HEIGHT - MARGIN.bottom];
  const [low, high] = costRange(points);
  const x = (time) => left + ((right - left) * time) / end;
  const y = (value) => bottom - ((bottom - top) * (Math.max(value, low) - low)) / (high - low);
  // A figure holds until the next one, so each line is a staircase.
  const corners = (series) =>
    points.flatMap((point, index) =>
      [point.seconds, points[index + 1]?.seconds ?? end].map((time) => `${x(time)},${y(point[series])}`),
    );
  const digits = Math.min(12, Math.ceil(Math.log10(high / (high - low))) + 2);
  const [first, last] = [points[0], points.at(-1)];
  const story =
    `In ${seconds(end)} the cost went from ${cost(first.phi)} to ${cost(last.phi)}, ` +
    `and the lower bound from ${cost(first.bound)} to ${cost(last.bound)}.`;
  return svg(
    "svg",
    { viewBox: `0 0 ${width} ${HEIGHT}`, height: HEIGHT, role: "img", "aria-label": story },
    ticks(low, high, 5).map((value) => [
      svg("line", { x1: left, x2: right, y1: y(value), y2: y(value) }),
      svg("text", { x: left - 8, y: y(value) + 4, "text-anchor": "end" }, compact(value, digits)),
    ]),
    ticks(0, end, width / 110).map((time) =>
      svg("text", { x: x(time), y: HEIGHT - 6, "text-anchor": "middle" }, seconds(time)),
    ),
    svg("polygon", { class: "between", points: [...corners("phi"), ...corners("bound").reverse()].join(" ") }),
    ["bound", "phi"].map((series) => [
      svg("polyline", { class: series, points: corners(series).join(" ") }),
      svg("circle", { class: series, cx: right, cy: y(last[series]), r: 3.5 }),
    ]),
  );
}

/** The first bounds are often near 0. They lie on the floor of the plot, or they would flatten the rest. */
function costRange(points) {
  const [first, last] = [points[0], points.at(-1)];
  const spread = Math.max(first.phi - last.bound, 1e-6 * first.phi) || 1;
  const low = Math.max(first.bound, last.bound - 2 * spread);
  return [Math.max(0, low - 0.1 * spread), first.phi + 0.1 * spread];
}

/** Round numbers between the two ends, at most about `count` of them. */
function ticks(low, high, count) {
  const least = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(least));
  const step = power * ([1, 2, 5].find((factor) => factor * power >= least) ?? 10);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step);
}
