// Requests to the service. Paths are relative, so the page also works under a proxy's prefix.

import { currentKey, replaceKey } from "./key.js";

/** Why something could not be done. `status` is 0 if the service did not answer. */
export class Problem extends Error {
  constructor(status, detail, { faults = [], retryAfter = null } = {}) {
    super(detail);
    Object.assign(this, { status, faults, retryAfter });
  }
}

export const jobPath = (id, part) => `jobs/${id}${part ? `/${part}` : ""}`;

export const json = (path, options) => request(path, options, (response) => response.json());

export const blob = (path, options) => request(path, options, (response) => response.blob());

async function request(path, { query, headers, ...options } = {}, read) {
  const address = query ? `${path}?${new URLSearchParams(query)}` : path;
  for (;;) {
    const key = currentKey();
    const sentAt = performance.now();
    const authorization = key === null ? {} : { Authorization: `Bearer ${key}` };
    const response = await connected(
      fetch(address, { ...options, headers: { ...headers, ...authorization } }),
    );
    if (response.ok) return connected(read(response));
    const problem = await refusal(response);
    if (response.status !== 401 || !(await replaceKey(key, sentAt))) throw problem;
  }
}

function connected(transfer) {
  return transfer.catch(() => {
    throw new Problem(0, "the service does not answer, or this device is offline");
  });
}

async function refusal(response) {
  // A proxy's error is no problem document.
  const { detail, errors } = (await response.json().catch(() => null)) ?? {};
  return new Problem(response.status, String(detail ?? `the answer was HTTP ${response.status}`), {
    faults: errors ?? [],
    retryAfter: Number(response.headers.get("Retry-After")) || null,
  });
}
