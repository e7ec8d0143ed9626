"""A slow, plain reference that shares no code with the product. It takes the instances of `instances.py`."""

import math
from itertools import combinations

import pytest
from scipy.optimize import milp


def _or(value, default):
    return default if value is None else value


def _subsets(items):
    return [set(chosen) for size in range(len(items) + 1) for chosen in combinations(items, size)]


class Oracle:
    """The costs, rules and optimum of one instance. A placement is a list of each object's set of caches."""

    def __init__(self, instance):
        self.instance = instance
        self.caches, self.objects = instance["caches"], instance["objects"]
        self.sizes = [item.get("size", 1) for item in self.objects]
        self.access = [[_or(cost, math.inf) for cost in row] for row in instance["access_cost"]]
        self.clients = instance.get("clients") or [{"id": cache["id"]} for cache in self.caches]
        origin = _or(instance.get("origin_cost"), math.inf)
        self.origin = [_or(client.get("origin_cost"), origin) for client in self.clients]
        self.current, self.pinned, self.forbidden = (
            self.sets(instance.get(field, {})) for field in ("current", "pinned", "forbidden")
        )

    def sets(self, placement):
        """Return a placement that is given by ids as the set of caches of each object."""
        held = [set(placement.get(cache["id"], ())) for cache in self.caches]
        return [{i for i, names in enumerate(held) if item["id"] in names} for item in self.objects]

    def requests(self, obj):
        """Return the client and the rate of each demand for this object."""
        return [(j, row[obj]) for j, row in enumerate(self.instance["demand"]) if row[obj]]

    def copy_cost(self, i, obj):
        cache, charges = self.caches[i], self.instance.get("placement_cost")
        per_unit = cache.get("storage_cost", 0) + (0 if i in self.current[obj] else cache.get("fill_cost", 0))
        return per_unit * self.sizes[obj] + (charges[i][obj] if charges else 0)

    def cost(self, obj, caches):
        """Return the access and copy costs of one object when these caches hold it."""
        nearest = (
            w * min([self.origin[j], *(self.access[j][i] for i in caches)]) for j, w in self.requests(obj)
        )
        return math.fsum(nearest) + math.fsum(self.copy_cost(i, obj) for i in caches)

    def phi(self, sets):
        return math.fsum(self.cost(obj, caches) for obj, caches in enumerate(sets))

    def allows(self, obj, caches):
        """Return whether this set of caches respects the object's pins, bans and `min_copies`."""
        enough = len(caches) >= self.objects[obj].get("min_copies", 0)
        return enough and self.pinned[obj] <= caches and not self.forbidden[obj] & caches

    def fits(self, sets):
        """Return whether the first objects, in these sets, keep within the capacities and the budgets."""
        for i, cache in enumerate(self.caches):
            held = [obj for obj, caches in enumerate(sets) if i in caches]
            fetched = [obj for obj in held if i not in self.current[obj]]
            for objects, room in ((held, cache["capacity"]), (fetched, cache.get("fill_budget", math.inf))):
                total = math.fsum(self.sizes[obj] for obj in objects)
                if total > room * (1 if total % 1 == 0 else 1 + 1e-12):
                    return False
        return True

    def is_feasible(self, sets):
        return self.fits(sets) and all(map(self.allows, range(len(sets)), sets)) and self.phi(sets) < math.inf

    def optimum(self):
        """Return the least Φ, or infinity if none is feasible, by trying every placement that could win."""
        subsets = _subsets(range(len(self.caches)))
        choices = [
            sorted(((self.cost(obj, s), s) for s in subsets if self.allows(obj, s)), key=lambda pair: pair[0])
            for obj in range(len(self.objects))
        ]
        if not all(choices):
            return math.inf

        def best_after(sets, cost, best):
            if len(sets) == len(choices):
                return cost
            at_least = sum(later[0][0] for later in choices[len(sets) + 1 :])
            for more, caches in choices[len(sets)]:
                if cost + more + at_least < best and self.fits([*sets, caches]):
                    best = min(best, best_after([*sets, caches], cost + more, best))
            return best

        return best_after([], 0, math.inf)

    def optimum_by_milp(self):
        """Return the least Φ from HiGHS, with a column for every set of every object. It ignores budgets."""
        everywhere, objects = range(len(self.caches)), range(len(self.objects))
        columns = [(obj, s) for obj in objects for s in _subsets(everywhere) if self.allows(obj, s)]
        choice = [[obj == row for obj, _ in columns] for row in objects]
        room = [[self.sizes[obj] * (i in caches) for obj, caches in columns] for i in everywhere]
        answer = milp(
            [self.cost(*column) for column in columns],
            integrality=1,
            constraints=[(choice, 1, 1), (room, 0, [cache["capacity"] for cache in self.caches])],
            options={"mip_rel_gap": 0, "presolve": False},
        )
        return self.phi([caches for (_, caches), x in zip(columns, answer.x, strict=True) if x > 0.5])

    def takings(self, duals, route_toll=None):
        """Return the social welfare SW and the revenue Rev at these duals, and these tolls by route."""

        def access(j, i, obj):
            return self.access[j][i] + (self.sizes[obj] * route_toll[j, i] if route_toll else 0)

        def fee(j, obj):
            return min(duals.fees[self.clients[j]["id"]][self.objects[obj]["id"]], self.origin[j])

        objects = range(len(self.objects))
        bonus = [duals.copy_prices.get(item["id"], 0) for item in self.objects]
        income = sum(w * fee(j, obj) for obj in objects for j, w in self.requests(obj))
        income += sum(
            price * item.get("min_copies", 0) for price, item in zip(bonus, self.objects, strict=True)
        )
        revenue = 0
        for i, cache in enumerate(self.caches):
            toll = duals.fill_prices.get(cache["id"], 0)
            revenue += toll and toll * cache["fill_budget"]
            bids = {
                obj: sum(w * max(fee(j, obj) - access(j, i, obj), 0) for j, w in self.requests(obj))
                + bonus[obj]
                - self.copy_cost(i, obj)
                - toll * self.sizes[obj] * (i not in self.current[obj])
                for obj in objects
                if i not in self.forbidden[obj]
            }
            pins = [obj for obj in objects if i in self.pinned[obj]]
            revenue += sum(bids.pop(obj) for obj in pins)
            room = cache["capacity"] - sum(self.sizes[obj] for obj in pins)
            fitting = [
                obj for obj in bids if bids[obj] > 0 and self.sizes[obj] <= room + 1e-12 * cache["capacity"]
            ]
            for obj in sorted(fitting, key=lambda obj: -bids[obj] / self.sizes[obj]):
                revenue += bids[obj] * min(max(room, 0) / self.sizes[obj], 1)
                room -= self.sizes[obj]
        return income - revenue, revenue

    def check(self, solution):
        """Assert that every figure of a solution follows from the instance."""
        sets = self.sets(solution.placement)
        assert self.is_feasible(sets)
        assert solution.phi == pytest.approx(self.phi(sets), rel=1e-12, abs=0)
        assert solution.phi == solution.total_access_cost + solution.total_placement_cost
        welfare, revenue = self.takings(solution.duals())
        noise = 1e-10 * (abs(welfare) + abs(revenue) + solution.phi)
        certificate = solution.certificate
        assert certificate.social_welfare == pytest.approx(welfare, rel=0, abs=noise)
        assert certificate.revenue == pytest.approx(revenue, rel=0, abs=noise)
        assert certificate.social_welfare <= solution.lower_bound <= solution.phi
        assert solution.gap * solution.phi == pytest.approx(solution.phi - solution.lower_bound, abs=noise)
        assert solution.optimal == (solution.gap <= 1e-9)
