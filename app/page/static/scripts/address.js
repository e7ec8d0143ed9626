// The open job stands in the address, so that it can be reloaded and shared.

export const addressOf = (id) => `#${new URLSearchParams({ job: id })}`;

export const openJobId = () => new URLSearchParams(location.hash.slice(1)).get("job") || null;
