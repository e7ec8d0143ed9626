"""The examples in the OpenAPI document."""

from typing import Any

from cacheplace.analysis.plan import Plan, evaluate
from cacheplace.inputs.building import build_problem
from cacheplace.reports import Report
from cacheplace.schema import Instance, PlanPrices

REQUESTS: dict[str, dict[str, Any]] = {
    "mappings": {
        "summary": "Two sites and an origin, with tables as mappings",
        "value": {
            "instance": {
                "caches": [{"id": "lisbon", "capacity": 1}, {"id": "oslo", "capacity": 1}],
                "access_cost": {"lisbon": {"oslo": 40}, "oslo": {"lisbon": 40}},
                "origin_cost": 100,
                "demand": {
                    "lisbon": {"match.mp4": 40, "news.mp4": 10},
                    "oslo": {"news.mp4": 20, "map.png": 2},
                },
            },
            "time_limit": 10,
        },
    },
    "matrices": {
        "summary": "Three clients, sized objects and no origin, with tables as matrices",
        "value": {
            "instance": {
                "caches": [{"id": "east", "capacity": 700}, {"id": "west", "capacity": 500}],
                "clients": [{"id": "coast"}, {"id": "plains"}, {"id": "hills"}],
                "objects": [{"id": "patch.zip", "size": 400}, {"id": "trailer.mp4", "size": 250}],
                "access_cost": [[5, None], [20, 25], [60, 8]],
                "demand": [[50, 0], [10, 30], [5, 80]],
            },
            "method": "auction",
            "target_gap": 0.01,
        },
    },
}

_TWO_SITES = REQUESTS["mappings"]["value"]["instance"]
EVALUATIONS: dict[str, dict[str, Any]] = {
    "overfull": {
        "summary": "A placement that puts too much in one cache",
        "value": {"instance": _TWO_SITES, "placement": {"lisbon": ["match.mp4", "news.mp4"]}},
    }
}

_QUEUED: dict[str, Any] = {
    "id": "0640b5eece00005c1f0a9e47d2b8836a41f7c09e",
    "status": "queued",
    "created_at": "2025-10-09T08:53:20.002000Z",
    "started_at": None,
    "finished_at": None,
    "progress": None,
    "error": None,
    "result": None,
}
_RUNNING = _QUEUED | {
    "status": "running",
    "started_at": "2025-10-09T08:53:20.008000Z",
    "progress": {"phi": 600, "lower_bound": 570, "gap": 0.05, "seconds": 0.002},
}
_SUCCEEDED = _RUNNING | {
    "status": "succeeded",
    "finished_at": "2025-10-09T08:53:20.021000Z",
    "progress": {"phi": 600, "lower_bound": 600, "gap": 0, "seconds": 0.004},
    "result": {
        "method": "auction",
        "stopped_by": "optimal",
        "seconds": 0.004,
        "placement": {"lisbon": ["match.mp4"], "oslo": ["news.mp4"]},
        "phi": 600,
        "total_access_cost": 600,
        "total_placement_cost": 0,
        "lower_bound": 600,
        "gap": 0,
        "optimal": True,
        "certificate": {
            "social_welfare": 600,
            "revenue": 600,
            "gamma": 0.5,
            "auction_ratio": 2,
            "auction_ratio_holds": True,
        },
        "prices": {"lisbon": 400, "oslo": 200},
        "equilibrium": {"is_nash": True, "lower_bound": None},
        "glauber": None,
    },
}

# The life of the first request, by the route that answers.
ANSWERS: dict[str, Any] = {
    "solve": _QUEUED,
    "list_jobs": {"jobs": [_RUNNING], "next_cursor": None},
    "get_job": _SUCCEEDED,
    "get_duals": {
        "fees": {"lisbon": {"match.mp4": 10, "news.mp4": 40}, "oslo": {"news.mp4": 10, "map.png": 100}},
        "copy_prices": {},
        "fill_prices": {},
        "load_prices": {},
        "link_prices": {},
    },
    "cancel_job": _RUNNING,
    "health": {"status": "ok"},
    "readiness": {"status": "ready", "workers": 1},
    "metrics": "# TYPE cacheplace_jobs_queued gauge\ncacheplace_jobs_queued 0.0\n",
}


def reports() -> dict[str, Report[Any]]:
    """Return the reports on the example job, by the route that answers."""
    result = ANSWERS["get_job"]["result"]
    plan = Plan(
        build_problem(Instance(**_TWO_SITES)), result["placement"], PlanPrices(prices=result["prices"])
    )
    return {
        "evaluate": evaluate(**EVALUATIONS["overfull"]["value"]),
        "get_changes": plan.changes(),
        "get_routing": plan.routing(),
        "get_summary": plan.summary(),
        "get_failures": plan.failures(),
        "get_why": plan.why("news.mp4"),
        "get_disk": plan.disk(),
        "get_cache_plan": plan.cache_plan(next(iter(result["placement"]))),
    }
