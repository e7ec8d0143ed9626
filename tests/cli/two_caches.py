"""Plans for two caches on real nginx, and what those then serve."""

import json

from loopback_cdn import body_of

SIZE = 1000


class Cdn:
    """Two caches, `near` and `far`, and their origin."""

    def __init__(self, run, folder, origin, caches):
        self.run, self.folder, self.origin = run, folder, origin
        self.near, self.far = caches.values()
        self.files = [folder / "instance.json", folder / "plan.json"]

    def plan(self, near=(), far=(), size=SIZE, room=100, **more):
        """Write a plan. Earlier objects are worth more, and all are at the origin."""
        names = [*dict.fromkeys([*near, *far])]
        self.origin.sizes = dict.fromkeys(names, size) | self.origin.sizes
        self.instance = {
            "caches": [{"id": name, "capacity": room * size} for name in ("near", "far")],
            "objects": [{"id": name, "size": size} for name in names],
            "access_cost": [[0, 10], [10, 0]],
            "origin_cost": 100,
            "demand": [[*range(len(names), 0, -1)]] * 2,
        } | more
        self.files[0].write_text(json.dumps(self.instance))
        self.files[1].write_text(json.dumps({"near": [*near], "far": [*far]}))

    def apply(self, cache, *flags, status=0):
        outcome = self.run("edge", "apply", *self.files, *cache.flags, *flags)
        assert outcome.status == status, outcome.err
        return outcome

    def holdings(self, cache):
        return json.loads(self.run("edge", "holdings", *cache.flags).out)[cache.name]

    def served_by(self, name):
        """Ask `near` for an object, check the body, and return who served it."""
        host, slash, path = name.partition("/")
        answer = self.near.get(slash + path, **({"Host": host} if host else {}))
        assert answer[:2] == (200, body_of(name, self.origin.sizes[name]))
        return self.near.take_log(1)[-1]["served_by"]
