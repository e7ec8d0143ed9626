"""Seeded instances, with their tables as matrices and their objects listed."""

import numpy as np


def plain(access, demand, capacities, **more):
    """Return an instance from its matrices. The clients are the caches, unless `more` lists them."""
    return {
        "caches": [{"id": f"c{i}", "capacity": capacity} for i, capacity in enumerate(capacities)],
        "objects": [{"id": f"o{obj}"} for obj in range(len(demand[0]))],
        "access_cost": access,
        "demand": demand,
    } | more


def sized(*sizes):
    """Return a list of objects with these sizes."""
    return [{"id": f"o{obj}", "size": size} for obj, size in enumerate(sizes)]


def ring():
    """Return four caches of one slot, 1 from their neighbours and 100 from the opposite one.

    The optimum is 206.
    """
    access = [[(0, 1, 100, 1)[(i - j) % 4] for i in range(4)] for j in range(4)]
    return plain(access, [[1, 1, 1]] * 4, [1] * 4)


def tiny(seed):
    """Return an instance that is small enough for brute force, with a random mix of features and scales."""
    rng = np.random.default_rng(seed)
    caches, clients, objects = rng.integers(1, (5, 6, 6), endpoint=True)
    cost_unit, size_unit, rate_unit = (
        float(rng.choice(units))
        for units in ([1, 1, 0.37, 1e-9, 1e12], [1, 1, 0.1, 1e9 + 1], [1, 1, 1e-3, 1e7])
    )

    def table(rows, columns, most, unit, blank):
        cells = rng.integers(most, size=(rows, columns), endpoint=True) * unit
        return np.where(rng.random((rows, columns)) < blank, None, cells).tolist()

    max_size = rng.choice([1, 4])
    instance = plain(
        table(clients, caches, rng.choice([2, 50]), cost_unit, blank=rng.choice([0, 0.3])),
        table(clients, objects, 9, rate_unit, blank=0.3),
        (rng.integers(0, 2 * max_size, caches, endpoint=True) * size_unit).tolist(),
        clients=[{"id": f"u{j}"} for j in range(clients)],
        objects=sized(*(rng.integers(1, max_size, objects, endpoint=True) * size_unit).tolist()),
    )
    with_origin = rng.choice([0, 0.7, 1, 1])
    for client in instance["clients"]:
        if rng.random() < with_origin:
            client["origin_cost"] = float(rng.choice([20, 60, 60, 1e9])) * cost_unit
    if rng.random() < 0.5:
        instance["placement_cost"] = table(caches, objects, 60, cost_unit * rate_unit, blank=0)
    if rng.random() < 0.3:
        for cache in instance["caches"]:
            cache["storage_cost"] = int(rng.integers(10)) * cost_unit * rate_unit / size_unit
    return instance


def ruled(seed):
    """Return a tiny instance with any mix of `current`, fill costs, budgets, pins, bans and `min_copies`."""
    instance, rng = tiny(seed), np.random.default_rng([seed, 1])
    caches, objects = instance["caches"], instance["objects"]
    size = min(item["size"] for item in objects)
    cost = max(max(filter(None, row), default=0) for row in instance["access_cost"])
    rate = max(max(filter(None, row), default=0) for row in instance["demand"])

    def some_copies(share):
        return {cache["id"]: [item["id"] for item in objects if rng.random() < share] for cache in caches}

    for field, share in (("current", 0.4), ("pinned", 0.06), ("forbidden", 0.15)):
        if rng.random() < 0.7:
            instance[field] = some_copies(share)
    if "current" in instance:
        instance["current"]["c0"].append("retired")
    for cache in caches:
        cache["capacity"] += int(rng.integers(3)) * size
        if rng.random() < 0.4:
            cache["fill_budget"] = int(rng.integers(4)) * size
        if rng.random() < 0.4:
            cache["fill_cost"] = rng.choice([0.05, 0.5]).item() * cost * rate / size
    for item in objects:
        if rng.random() < 0.2:
            item["min_copies"] = int(rng.integers(1, 3))
    return instance


def with_load_limits(instance, seed, headroom=(0, 0.3, 0.6, 1, 1.5, 2.5)):
    """Return the instance with limits on most caches and on a few links, as multiples of an even share."""
    rng, caches = np.random.default_rng([seed, 2]), instance["caches"]
    clients = instance.get("clients", caches)
    sizes = [item.get("size", 1) for item in instance["objects"]]
    even = float((np.nan_to_num(np.array(instance["demand"], float)) * sizes).sum()) / len(caches)

    def some_routes():
        return {client["id"]: [cache["id"] for cache in caches if rng.random() < 0.4] for client in clients}

    limited = [
        cache | ({"max_load": even * rng.choice(headroom).item()} if at == 0 or rng.random() < 0.7 else {})
        for at, cache in enumerate(caches)
    ]
    links = [
        {"id": f"l{at}", "max_load": even * rng.choice(headroom).item(), "routes": some_routes()}
        for at in range(rng.integers(3))
    ]
    return instance | {"caches": limited, "links": links}


def network(caches, objects, seed=0, space=2.0, max_size=1, origin=250):
    """Return sites on a plane, with detours between them and a long tail of demand."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 100, (caches, 2))
    access = np.linalg.norm(places[:, None] - places, axis=2) * rng.uniform(1, 2, (caches, caches))
    demand = rng.poisson(rng.uniform(20, 200, (caches, 1)) / np.arange(1, objects + 1) ** 0.7)
    sizes = rng.integers(1, max_size, objects, endpoint=True)
    capacities = np.ceil(space * sizes.sum() * rng.dirichlet(np.full(caches, 8)))
    return plain(
        access.round(1).tolist(),
        demand.tolist(),
        capacities.tolist(),
        objects=sized(*sizes.tolist()),
        origin_cost=origin,
    )


def facilities(count, clients, seed):
    """Return a facility-location problem: one object, with random costs. Its linear relaxation is weak."""
    rng = np.random.default_rng(seed)
    return plain(
        rng.uniform(10, 100, (clients, count)).tolist(),
        [[1]] * clients,
        [1] * count,
        clients=[{"id": f"u{j}"} for j in range(clients)],
        placement_cost=rng.uniform(60, 120, (count, 1)).tolist(),
    )
