// Numbers and times, as a person reads them.

const NONE = "–";

function format(options) {
  const formatter = new Intl.NumberFormat("en", options);
  return (number) => (number == null ? NONE : formatter.format(number));
}

/** This many significant digits, but all of the whole part while that is readable. */
function figure(digits) {
  const options = { maximumSignificantDigits: digits };
  const plain = format({ ...options, maximumFractionDigits: 0, roundingPriority: "morePrecision" });
  const scientific = format({ ...options, notation: "scientific" });
  return (number) => {
    const size = Math.abs(number);
    return size >= 1e15 || (size > 0 && size < 1e-6) ? scientific(number) : plain(number);
  };
}

const percentage = (roundingMode) => format({ style: "percent", maximumSignificantDigits: 3, roundingMode });
const percent = format({ style: "percent", minimumFractionDigits: 1 });

export const amount = figure(4);
export const cost = figure(7);

// A claim never says more than was proved: a gap rounds up, and a saving rounds down.
export const percentUp = percentage("ceil");
export const percentDown = percentage("floor");

/** To one decimal, but it tells almost none from none, and almost all from all. */
export function share(fraction) {
  if (fraction > 1e-12 && fraction < 0.001) return "<0.1%";
  return fraction > 0.999 && fraction < 1 - 1e-12 ? ">99.9%" : percent(fraction);
}

/** Up to 1e-9 a gap is the noise of floating point, and the service calls the plan optimal. */
export const gap = (fraction) => percentUp(fraction <= 1e-9 ? 0 : fraction);

export const compact = (number, digits) =>
  format({ notation: "compact", maximumSignificantDigits: digits })(number);

export const seconds = (number) => `${figure(2)(number)} s`;

export const counted = (number, noun) => `${amount(number)} ${noun}${number === 1 ? "" : "s"}`;

export const moment = (time) =>
  new Date(time).toLocaleString("en", { dateStyle: "medium", timeStyle: "short", hourCycle: "h23" });
