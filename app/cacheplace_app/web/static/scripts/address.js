// The open job stands in the address, so that it can be reloaded and shared.

export const addressOf = (id) => `#job=${id}`;

export const openJobId = () => location.hash.match(/^#job=([\w-]+)$/)?.[1] ?? null;
