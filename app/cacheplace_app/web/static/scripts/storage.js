// The browser's storage, which may be full or switched off. The page then only forgets on a reload.

/** `area` is "localStorage" or "sessionStorage". */
export function load(area, name) {
  try {
    return JSON.parse(window[area].getItem(`cacheplace.${name}`));
  } catch {
    return null;
  }
}

export function save(area, name, value) {
  try {
    window[area].setItem(`cacheplace.${name}`, JSON.stringify(value));
  } catch (error) {
    console.warn(`cacheplace cannot keep its ${name}:`, error);
  }
}
