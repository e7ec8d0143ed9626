"""The figures of a placement as a whole."""

from itertools import chain, islice

import numpy as np

from cacheplace.analysis.favourites import most_requested
from cacheplace.analysis.layout import Layout, finite
from cacheplace.analysis.network import totals
from cacheplace.analysis.violations import broken_rules
from cacheplace.model.problem import pair_objects
from cacheplace.reports.documents import CacheUse, Comparison, Evaluation, Shares, Summary
from cacheplace.schema import Placement

LISTED_VIOLATIONS = 100


def summarise(layout: Layout) -> Summary:
    data = layout.data
    requests = float(data.rate.sum())
    has_current = data.current.any() or layout.problem.retired
    return Summary(
        rows=_cache_uses(layout, requests),
        phi=finite(layout.phi),
        total_access_cost=finite(layout.access_cost),
        total_placement_cost=layout.placement_costs.sum(),
        requests=requests,
        unserved_requests=layout.unserved_requests,
        mean_cost=finite(layout.access_cost / requests) if requests else None,
        shares=_shares(layout, requests),
        current=_compare(layout.instead(data.current), layout.phi) if has_current else None,
        most_requested=_compare(layout.instead(most_requested(layout)), layout.phi),
    )


def evaluate_layout(layout: Layout, unlisted: Placement) -> Evaluation:
    """An unlisted object that `current` names has left the catalogue; any other may be a slip of the pen."""
    known = set(chain.from_iterable(layout.problem.retired.values()))
    retired = {cache: [name for name in names if name in known] for cache, names in unlisted.items()}
    unknown = {cache: [name for name in names if name not in known] for cache, names in unlisted.items()}
    broken = broken_rules(layout, unknown).values()
    return Evaluation(
        **dict(summarise(layout)),
        feasible=not broken,
        violations=[each for rule in broken for each in islice(rule.violations, LISTED_VIOLATIONS)],
        violation_count=sum(rule.times for rule in broken),
        retired={cache: names for cache, names in retired.items() if names},
    )


def _cache_uses(layout: Layout, requests: float) -> list[CacheUse]:
    data, source, sources = layout.data, layout.routes.source, layout.network.nowhere + 1
    served = totals(source, data.rate, sources)
    traffic = totals(source, data.rate * data.size[pair_objects(data)], sources)
    return [
        CacheUse(
            cache=name,
            capacity=capacity,
            copies=len(layout.holdings[cache]),
            stored=layout.stored[cache],
            fill=finite(float(layout.stored[cache]) / capacity) if capacity else None,
            fetched=layout.fetched[cache],
            fill_budget=finite(data.fill_budget[cache]),
            requests=served[cache],
            request_share=served[cache] / (requests or 1),
            traffic=traffic[cache],
        )
        for cache, (name, capacity) in enumerate(
            zip(layout.problem.cache_ids, data.capacity.tolist(), strict=True)
        )
    ]


def _shares(layout: Layout, requests: float) -> Shares:
    network, source = layout.network, layout.routes.source
    is_local = source == network.local[layout.data.client]
    local, other_cache, origin, unserved = (
        np.sum(layout.data.rate[pairs]) / (requests or 1)
        for pairs in (
            is_local,
            ~is_local & (source < network.origin),
            source == network.origin,
            source == network.nowhere,
        )
    )
    return Shares(local=local, other_cache=other_cache, origin=origin, unserved=unserved)


def _compare(other: Layout, phi: float) -> Comparison:
    broken = broken_rules(other, {})
    saving = finite(other.phi - phi)
    return Comparison(
        phi=finite(other.phi),
        saving=saving,
        saving_share=None if saving is None or not other.phi else finite(saving / other.phi),
        feasible=not broken,
        broken_rules={rule: breaches.times for rule, breaches in broken.items()},
        unserved_requests=other.unserved_requests,
    )
