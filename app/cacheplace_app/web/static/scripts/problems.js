// Shows what went wrong where it went wrong, and tries again when that may help.

import { Problem } from "./api.js";
import { el, fill, strong, whileBusy } from "./dom.js";
import { nextKey } from "./key.js";

const RETRY_SECONDS = 2;
const PASSING = new Set([0, 429, 502, 503, 504]);
const TITLES = {
  0: "The connection is lost",
  401: "An API key is needed",
  403: "The service refused",
  404: "Not found",
  413: "This is too large for the service",
  422: "This input cannot be used",
  429: "The service is busy",
  503: "The service cannot answer now",
};

export const pause = (seconds) => new Promise((resolve) => setTimeout(resolve, 1000 * seconds));

export const notice = (title, ...children) =>
  el("div", { class: "notice", role: "alert" }, strong(title), children);

/** Does what a button asks, once. If that fails, `place` says why. */
export function attempt(button, place, action) {
  return whileBusy(button, async () => {
    fill(place);
    try {
      await action();
    } catch (problem) {
      const advice = problem.retryAfter && el("p", {}, `Try again in ${problem.retryAfter} s.`);
      fill(place, explained(problem, advice));
    }
  });
}

/**
 * The answer to `ask`, however many tries it takes; meanwhile `place` says what is wrong.
 * Once `signal` has aborted it never settles, which ends whatever was waiting for it.
 */
export async function insist(place, signal, ask) {
  let shown = null;
  while (!signal.aborted) {
    try {
      const answer = await ask();
      if (signal.aborted) break;
      if (shown !== null) fill(place);
      return answer;
    } catch (problem) {
      if (signal.aborted) break;
      if (PASSING.has(problem.status)) {
        // A screen reader would read out a new copy of the same notice.
        if (problem.message !== shown) fill(place, explained(problem, el("p", {}, "The page keeps trying.")));
        await Promise.race([pause(problem.retryAfter ?? RETRY_SECONDS), backOnline()]);
      } else {
        await secondChance(place, problem);
      }
      shown = problem.message;
    }
  }
  return new Promise(() => {});
}

const backOnline = () => new Promise((resolve) => addEventListener("online", resolve, { once: true }));

function secondChance(place, problem) {
  return new Promise((resolve) => {
    if (problem.status === 401) nextKey().then(resolve);
    const label = problem.status === 401 ? "Enter a key" : "Try again";
    fill(place, explained(problem, el("button", { type: "button", click: resolve }, label)));
  });
}

function explained(problem, next) {
  if (!(problem instanceof Problem)) {
    reportError(problem);
    return notice("The page met an error", el("p", {}, String(problem)), next);
  }
  const faults = problem.faults.map(({ place, cause }) => el("li", {}, el("code", {}, place), ` ${cause}`));
  const body = faults.length ? el("ul", {}, faults) : el("p", { class: "detail" }, problem.message);
  return notice(TITLES[problem.status] ?? "The service failed", body, next);
}
