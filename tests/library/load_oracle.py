"""The reference for load limits: the plain integer program, and a check of a routing row by row."""

# ruff: noqa: B023 (each function of a row is called at once)

import math
from collections import defaultdict

import numpy as np
import pytest
from oracle import Oracle
from scipy.optimize import Bounds, milp

ORIGIN = None


class LoadOracle(Oracle):
    """An `Oracle` whose requests may be split among sources, within the limits."""

    def __init__(self, instance):
        super().__init__(instance)
        clients, caches = (
            {item["id"]: at for at, item in enumerate(each)} for each in (self.clients, self.caches)
        )
        self.position = {"client": clients, "cache": caches | {None: ORIGIN}}
        # By kind and id: the limit, and its routes.
        self.limits = {
            ("cache", cache["id"]): (cache["max_load"], {(j, i) for j in clients.values()})
            for i, cache in enumerate(self.caches)
            if cache.get("max_load") is not None
        }
        for link in instance.get("links", ()):
            routes = {(clients[j], caches[i]) for j, names in link["routes"].items() for i in names}
            self.limits["link", link["id"]] = (link["max_load"], routes)

    def route_cost(self, j, i):
        return self.origin[j] if i is ORIGIN else self.access[j][i]

    def best(self, sets=None):
        """Return the least Φ and its placement, or that of this placement. Φ is infinite if there is none."""
        everywhere, objects = range(len(self.caches)), range(len(self.objects))
        copies = [(i, obj) for i in everywhere for obj in objects]
        flows = [
            (j, i, obj, w)
            for obj in objects
            for j, w in self.requests(obj)
            for i in (*everywhere, ORIGIN)
            if self.route_cost(j, i) < math.inf
        ]
        rows = []

        def row(lower, upper, of_copy=lambda *_: 0, of_flow=lambda *_: 0):
            entries = np.array(
                [*(of_copy(*copy) for copy in copies), *(of_flow(*flow) for flow in flows)], float
            )
            scale = (np.abs(entries).max() or upper or 1) / 1000  # This tightens HiGHS's tolerance.
            rows.append((entries[None] / scale, lower / scale, upper / scale))

        for o in objects:
            for client, _ in self.requests(o):
                row(1, 1, of_flow=lambda j, i, obj, w: (j, obj) == (client, o))
        for flow in (flow for flow in flows if flow[1] is not ORIGIN):
            row(-math.inf, 0, lambda *copy: -(copy == flow[1:3]), lambda *other: other == flow)
        for most, routes in self.limits.values():
            row(0, most, of_flow=lambda j, i, obj, w: w * self.sizes[obj] * ((j, i) in routes))
        if sets is None:
            for o in objects:
                row(self.objects[o].get("min_copies", 0), math.inf, lambda i, obj: obj == o)
            for at, cache in enumerate(self.caches):
                row(0, cache["capacity"], lambda i, obj: self.sizes[obj] * (i == at))
                if "fill_budget" in cache:
                    row(
                        0,
                        cache["fill_budget"],
                        lambda i, obj: self.sizes[obj] * (i == at and i not in self.current[obj]),
                    )
        lower = [i in (sets or self.pinned)[obj] for i, obj in copies]
        upper = lower if sets else [i not in self.forbidden[obj] for i, obj in copies]
        cost = np.array(
            [
                *(self.copy_cost(*copy) for copy in copies),
                *(w * self.route_cost(j, i) for j, i, _, w in flows),
            ]
        )
        answer = milp(
            cost / (cost[cost > 0].min(initial=math.inf) if cost.any() else 1),
            integrality=[sets is None] * len(copies) + [0] * len(flows),
            bounds=Bounds(lower + [0] * len(flows), upper + [1] * len(flows)),
            constraints=rows,
            options={"mip_rel_gap": 0, "presolve": False},
        )
        if answer.x is None:
            return math.inf, None
        held = [
            {i for (i, obj), y in zip(copies, answer.x, strict=False) if obj == o and y > 0.5}
            for o in objects
        ]
        return (float(cost @ np.where(answer.x > 1e-12, answer.x, 0)), held) if sets else self.best(held)

    def measure(self, sets, routing):
        """Return Φ and each limit's load by the routing report, which must be whole and use real copies."""
        objects = {item["id"]: obj for obj, item in enumerate(self.objects)}
        costs = [self.copy_cost(i, obj) for obj, caches in enumerate(sets) for i in caches]
        shares, traffic = defaultdict(list), defaultdict(list)
        for row in routing.rows:
            j, i, obj = (
                self.position["client"][row.client],
                self.position["cache"][row.cache],
                objects[row.object],
            )
            requests = self.instance["demand"][j][obj] * row.share
            assert i is ORIGIN or i in sets[obj]
            assert row.share > 0
            shares[j, obj].append(row.share)
            costs.append(requests * self.route_cost(j, i))
            traffic[j, i].append(requests * self.sizes[obj])
        assert set(shares) == {(j, obj) for obj in objects.values() for j, _ in self.requests(obj)}
        assert [sum(own) for own in shares.values()] == pytest.approx([1] * len(shares), rel=1e-14)
        loads = {
            name: math.fsum(amount for route in routes for amount in traffic[route])
            for name, (_, routes) in self.limits.items()
        }
        return math.fsum(costs), loads

    def check(self, solution):
        sets, routing = self.sets(solution.placement), solution.routing()
        assert self.is_feasible(sets)
        phi, loads = self.measure(sets, routing)
        assert solution.phi == pytest.approx(phi, rel=1e-10, abs=0)
        assert all(load <= self.limits[name][0] * (1 + 1e-14) for name, load in loads.items())
        pairs = len({(row.client, row.object) for row in routing.rows})
        assert routing.total - pairs <= len(self.limits)

        duals = solution.duals()
        prices = {"cache": duals.load_prices, "link": duals.link_prices}
        toll, worth = defaultdict(float), 0
        for (kind, name), (most, routes) in self.limits.items():
            worth += most * prices[kind].get(name, 0)
            for route in routes:
                toll[route] += prices[kind].get(name, 0)
        welfare, revenue = self.takings(duals, toll)
        noise = 1e-10 * (abs(welfare) + abs(revenue) + worth + solution.phi)
        assert solution.certificate.social_welfare == pytest.approx(welfare - worth, rel=0, abs=noise)
        assert solution.certificate.revenue == pytest.approx(revenue + worth, rel=0, abs=noise)
        assert solution.certificate.social_welfare <= solution.lower_bound <= solution.phi
