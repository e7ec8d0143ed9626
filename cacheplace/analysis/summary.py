"""The summary and the evaluation: the figures of a placement as a whole."""

from itertools import chain, islice

import numpy as np

from cacheplace.analysis.limits import list_limit_uses
from cacheplace.analysis.measurements import MeasuredPlacement, finite_or_none
from cacheplace.analysis.most_requested import most_requested
from cacheplace.analysis.violations import broken_rules
from cacheplace.arrays import group_sums
from cacheplace.reports.documents import CacheUse, Comparison, Evaluation, LimitUse, Shares, Summary
from cacheplace.schema import Placement

# The limit is for each rule, so that many violations of one rule hide no other. `Evaluation` documents it.
MAX_LISTED_VIOLATIONS = 100


def summarise(measured: MeasuredPlacement) -> Summary:
    """Return the placement's costs and loads, compared with `current` and with the most requested objects."""
    data = measured.data
    requests = float(data.rate.sum())
    has_current = data.current.any() or measured.problem.retired
    return Summary(
        rows=_cache_uses(measured, requests),
        phi=finite_or_none(measured.phi),
        total_access_cost=finite_or_none(measured.access_cost),
        total_placement_cost=measured.placement_costs.sum(),
        requests=requests,
        unserved_requests=measured.unserved_requests,
        mean_cost=finite_or_none(measured.access_cost / requests) if requests else None,
        shares=_shares(measured, requests),
        current=_compare(measured.with_copies(data.current), measured.phi) if has_current else None,
        most_requested=_compare(measured.with_copies(most_requested(measured)), measured.phi),
        limits=limit_uses(measured),
    )


def limit_uses(measured: MeasuredPlacement) -> list[LimitUse]:
    """Return how far the placement's routing takes each load limit."""
    if not measured.data.layout.has_load_limits:
        return []
    return list_limit_uses(measured.problem, measured.limits, measured.loads_of(measured.flows))


def evaluate_placement(measured: MeasuredPlacement, unlisted: Placement) -> Evaluation:
    """Return the summary with the rules that the placement breaks.

    `unlisted` holds the placement's objects that are not in the catalogue. One that `current` names is
    retired. Any other may be a typing error, and is a violation.
    """
    known = set(chain.from_iterable(measured.problem.retired.values()))
    retired = {cache: [name for name in names if name in known] for cache, names in unlisted.items()}
    unknown = {cache: [name for name in names if name not in known] for cache, names in unlisted.items()}
    broken = broken_rules(measured, unknown).values()
    return Evaluation(
        **dict(summarise(measured)),
        feasible=not broken,
        violations=[each for rule in broken for each in islice(rule.violations, MAX_LISTED_VIOLATIONS)],
        violation_count=sum(rule.times for rule in broken),
        retired={cache: names for cache, names in retired.items() if names},
    )


def _cache_uses(measured: MeasuredPlacement, requests: float) -> list[CacheUse]:
    data = measured.data
    flows, sources = measured.flows, measured.network.no_source + 1
    served = group_sums(flows.source, flows.requests, sources)
    traffic = group_sums(flows.source, measured.traffic_of(flows), sources)
    if data.layout.has_load_limits:
        # These are the very sums that were checked against the limits.
        traffic[measured.limits.caches] = measured.loads_of(flows)[: len(measured.limits.caches)]
    return [
        CacheUse(
            cache=name,
            capacity=capacity,
            copies=len(measured.holdings[cache]),
            stored=measured.stored[cache],
            fill=finite_or_none(float(measured.stored[cache]) / capacity) if capacity else None,
            fetched=measured.fetched[cache],
            fill_budget=finite_or_none(data.fill_budget[cache]),
            requests=served[cache],
            request_share=served[cache] / (requests or 1),
            traffic=traffic[cache],
            max_load=finite_or_none(data.max_load[cache]),
        )
        for cache, (name, capacity) in enumerate(
            zip(measured.problem.cache_ids, data.capacity.tolist(), strict=True)
        )
    ]


def _shares(measured: MeasuredPlacement, requests: float) -> Shares:
    network = measured.network
    source = measured.flows.source
    is_local = source == network.local[measured.data.client[measured.flows.pair]]
    local, other_cache, origin, unserved = (
        np.sum(measured.flows.requests[pairs]) / (requests or 1)
        for pairs in (
            is_local,
            ~is_local & (source < network.origin),
            source == network.origin,
            source == network.no_source,
        )
    )
    return Shares(local=local, other_cache=other_cache, origin=origin, unserved=unserved)


def _compare(other: MeasuredPlacement, phi: float) -> Comparison:
    """Return how another placement compares with a plan that costs `phi`."""
    broken = broken_rules(other, {})
    saving = finite_or_none(other.phi - phi)
    return Comparison(
        phi=finite_or_none(other.phi),
        saving=saving,
        saving_share=None if saving is None or not other.phi else finite_or_none(saving / other.phi),
        feasible=not broken,
        broken_rules={rule: found.times for rule, found in broken.items()},
        unserved_requests=other.unserved_requests,
    )
