// Builds elements. A string always becomes a text node, so nothing from an instance can become markup.

export const byId = (id) => document.getElementById(id);

/** An HTML element. An attribute that is a function is a listener, such as `click`. */
export function el(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** Replaces an element's children. Lists are flattened, and null and false are left out. */
export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child != null && child !== false));
  return element;
}

/** One of the user's ids, isolated so that right-to-left text cannot reorder the words around it. */
export const named = (id) => el("bdi", { class: "id" }, id);

export const strong = (words) => el("strong", {}, words);

export const hint = (...words) => el("p", { class: "hint" }, words);

export const working = (...words) => el("p", { class: "hint working" }, words);

export const card = (title, ...children) =>
  el("section", { class: "card", "aria-label": title }, el("h3", {}, title), children);

/** Runs one action at a time. Unlike `disabled`, `aria-disabled` leaves the keyboard's focus where it is. */
export async function whileBusy(button, action) {
  if (button.ariaDisabled) return;
  button.ariaDisabled = "true";
  try {
    await action();
  } finally {
    button.ariaDisabled = null;
  }
}

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else element.setAttribute(name, value);
  }
  return fill(element, children);
}
