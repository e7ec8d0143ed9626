"""The first prices of a cold start.

Greedy gives their scale, and online passes balance them. On a large problem both run on a sample first, so
that at most one or two passes over all objects are needed.
"""

import math
from dataclasses import dataclass

import numpy as np

from cacheplace.arrays import Floats
from cacheplace.model.problem import join_objects, traffic_by_object
from cacheplace.model.resources import pinned_usage
from cacheplace.optimize.methods.auction.column_generation import price_columns, update_prices
from cacheplace.optimize.methods.auction.online_prices import OnlinePass
from cacheplace.optimize.methods.auction.shard import Shard
from cacheplace.optimize.methods.auction.shards import Shards, WholeProblem
from cacheplace.optimize.methods.auction.trust_region import PriceTrustRegion
from cacheplace.optimize.state.context import count_blocks
from cacheplace.routing.router import Router

# Where greedy gives only a scale or a first feasible placement, its order may be this rough. Tuned.
ROUGH_GREEDY_TOLERANCE = 0.4


@dataclass(frozen=True)
class InitialPriceParams:
    """The size of the sample, how the first prices move, and when they are good enough. All are tuned."""

    # The sample has at least so many objects, and enough for a cache to hold this many of the mean size.
    min_sample: int = 1500
    sample_slots: int = 14
    # A sample that would be more than this share of the objects saves too little.
    max_sample_share: float = 0.45

    # The next passes take this part of all objects, if that is the first multiple of the sample. From the
    # second multiple on, they leave nothing for a pass over all objects to gain.
    part: float = 0.125
    min_part_over_sample: float = 2
    ample_part_over_sample: float = 30

    # Online passes suit objects up to this share of the mean capacity. Otherwise column generation runs
    # on the sample: from greedy's prices, until a pass gains under a share of the cost. Its first radius,
    # and that of the whole problem afterwards, are shares of the prices.
    max_online_size_share: float = 0.25
    max_sample_passes: int = 15
    sample_gain: float = 0.003
    sample_radius: float = 0.1
    radius_after_sample: float = 0.03

    # With load limits it may take more passes. The first tolls are what so many rounds of routing give, but
    # at most this multiple of the highest cost of a request of the mean size.
    max_loaded_sample_passes: int = 40
    routing_rounds: int = 6
    max_toll_factor: float = 4

    # A full cache starts at this share of its best rejected density plus the mean of all caches' densities.
    density_share: float = 0.3

    # The prices have converged, after `min_passes`, when the mean price changes by less than `tolerance`.
    # The change in the pass before counts too, divided by `last_rise_divisor`.
    min_passes: int = 3
    min_passes_after_sample: int = 1
    max_passes: int = 19
    tolerance: float = 0.02
    last_rise_divisor: int = 4

    # Momentum builds up while the mean price changes by more than this share of its last change, in the same
    # direction. Otherwise it is divided by `momentum_divisor`.
    steady_share: float = 0.5
    momentum_divisor: int = 4
    # The bounds on the step that momentum adds, as multiples of the mean price.
    min_momentum_step: float = -0.5
    max_momentum_step: int = 2


PARAMS = InitialPriceParams()


def sample_size(shards: Shards) -> int | None:
    """Return the number of objects to sample, or None if the problem is small enough to start on whole."""
    total, layout = shards.total, shards.context.data.layout
    slots = float(shards.limit[layout.capacities].mean()) / total.mean_size
    count = max(PARAMS.min_sample, int(total.objects * PARAMS.sample_slots / max(slots, PARAMS.sample_slots)))
    return count if count <= PARAMS.max_sample_share * total.objects or shards.count > 1 else None


def start_greedily(shards: Shards, tolerance: float = 0.0) -> Floats:
    """Make greedy's placement the candidate. Return a price for each cache that had to reject a copy."""
    shards.map(Shard.start_from_pins)
    best_rejected_density = np.mean(shards.map_within_shares(Shard.fill_greedily, tolerance), axis=0)
    limit, capacities = shards.limit, shards.context.data.layout.capacities
    is_full = (limit - shards.usage() < shards.total.max_size) & (limit < shards.total.size)
    is_scarce = (best_rejected_density > 0) & is_full[capacities]
    density = best_rejected_density + best_rejected_density.mean()
    prices = np.zeros(len(limit))
    prices[capacities] = PARAMS.density_share * density * is_scarce
    return prices


def region_from_sample(shards: Shards, count: int) -> PriceTrustRegion:
    """Return the first trust region, by way of a sample of about this size."""
    context, total = shards.context, shards.total
    data = join_objects(shards.map(Shard.sample, count / total.sampling_weight))
    # The sample's pins differ from the whole's by chance, so it gets the same room beside them.
    limit = shards.limit - total.pinned_usage + pinned_usage(data)
    sample = WholeProblem(context.restricted_to(data, limit))
    prices = _greedy_prices_without_budgets(sample)
    are_small = total.max_size < PARAMS.max_online_size_share * shards.limit[data.layout.capacities].mean()
    if are_small:
        prices = balance_prices(sample, prices)
    if are_small and not data.layout.has_load_limits:
        # A small sample's prices are too high, since each of its objects moves them far.
        objects_per_part = PARAMS.part * total.objects
        if objects_per_part > PARAMS.min_part_over_sample * count:
            prices = balance_prices(shards, prices, PARAMS.part)
        if objects_per_part < PARAMS.ample_part_over_sample * count:
            prices = balance_prices(shards, prices, 1.0)
        return shards.region_at(prices)

    # A large object upsets an online pass, but the smoothed dual can split it between caches. Only the
    # smoothed dual moves the tolls.
    region = sample.region_at(with_first_tolls(sample, prices), PARAMS.sample_radius)
    for _ in range(
        PARAMS.max_loaded_sample_passes if data.layout.has_load_limits else PARAMS.max_sample_passes
    ):
        price_columns(sample, region, 0.0, 0.0)
        if context.halt[0]:
            break
        update_prices(sample, region)
        if region.gain < PARAMS.sample_gain:
            break
    return shards.region_at(region.prices, PARAMS.radius_after_sample)


def with_first_tolls(problem: WholeProblem, prices: Floats) -> Floats:
    """Return the prices with tolls from a rough routing of the candidate, if there are load limits."""
    context, data = problem.context, problem.context.data
    if not data.layout.has_load_limits or not len(data.rate):
        return prices
    router = Router(data, context.load_limits, problem.shard.candidate, None, context.threads.map)
    costs = np.c_[data.access, data.origin]
    highest = costs.max(initial=0, where=np.isfinite(costs)) * data.rate.sum() / traffic_by_object(data).sum()
    tolls = np.minimum(router.estimate_prices(PARAMS.routing_rounds), PARAMS.max_toll_factor * highest)
    return np.concatenate([prices[data.layout.storage], tolls * context.resources.traffic_unit])


def _greedy_prices_without_budgets(sample: WholeProblem) -> Floats:
    """Return greedy's prices. A fill budget would stop greedy early, and hide how scarce the capacity is."""
    context, layout = sample.context, sample.context.data.layout
    if not layout.has_fill_budgets:
        return start_greedily(sample, ROUGH_GREEDY_TOLERANCE)
    limit = layout.join(sample.limit[layout.capacities], sample.limit[layout.capacities])
    relaxed = WholeProblem(context.restricted_to(context.data, limit))
    prices = start_greedily(relaxed, ROUGH_GREEDY_TOLERANCE)
    sample.shard.candidate = relaxed.shard.candidate
    return prices


def balance_prices(shards: Shards, prices: Floats, part: float | None = None) -> Floats:
    """Run online passes until the mean price is steady, and return the prices.

    The objects start from the candidates' copies, which suit the limits. With a `part` they start from their
    pins, and each pass takes that share of them.
    """
    context, limit = shards.context, shards.limit
    min_passes = PARAMS.min_passes_after_sample if part else PARAMS.min_passes
    momentum = last_rise = phi = 0.0
    for passes in range(1, PARAMS.max_passes + 1):
        mean = shards.mean_price(prices)
        prices = _run_online_pass(
            shards, prices, part or 1.0, from_pins=bool(part and (passes == 1 or part < 1))
        )
        rise = shards.mean_price(prices) / mean - 1

        # An error in the mean price matters most where λ · limit far exceeds the cost itself.
        phi = phi or (math.inf if part and part < 1 else sum(shards.map(Shard.cost)))
        sensitivity = (1 + momentum) * max(1, mean * limit.sum() / (phi or 1))
        change = max(abs(rise), abs(last_rise) / PARAMS.last_rise_divisor)
        converged = passes >= min_passes and change * sensitivity < PARAMS.tolerance
        # Once a third of the time has gone, one pass fewer than the minimum must do.
        late = passes >= min_passes - 1 and 2 * context.stop.seconds > context.stop.seconds_left
        if context.halt[0] or late or converged:
            break

        # Where few objects can give up a copy, the mean price moves slowly, so a steady move is extrapolated.
        is_steady = rise * last_rise > PARAMS.steady_share * last_rise**2
        momentum = 2 * momentum + 1 if is_steady else momentum // PARAMS.momentum_divisor
        step = np.clip(momentum * rise, PARAMS.min_momentum_step, PARAMS.max_momentum_step)
        storage = context.data.layout.storage
        prices[storage] = np.maximum(prices[storage] + step * mean * (prices[storage] > 0), 0)
        last_rise = rise
    return prices


def _run_online_pass(shards: Shards, prices: Floats, part: float, *, from_pins: bool) -> Floats:
    """Run a pass over this share of the objects, and return the mean of its blocks' prices.

    The more blocks there are, the further each object moves the prices. So shards share the blocks that the
    whole problem would have, and some may get none.
    """
    limit, zero = shards.limit, np.zeros(len(prices))
    if from_pins:
        shards.map(Shard.start_from_pins)
    overuse = (shards.total.pinned_usage if from_pins else shards.usage()) - limit
    overuse, expected = (zero, -overuse) if from_pins else (overuse, zero)
    wanted = max(count_blocks(math.ceil(part * shards.total.objects)), math.ceil(part * shards.count))
    active = min(wanted, shards.count)
    each = wanted // active
    start = OnlinePass(
        prices=prices,
        mean_price=shards.mean_price(prices),
        limit=limit,
        overuse=overuse,
        expected=expected,
        num_blocks=each,
        part=part * shards.count / active,
        multiple=each * active / part,
    )
    is_active = np.diff(np.arange(shards.count + 1) * active // shards.count) > 0
    starts = [(start._replace(num_blocks=each * int(is_on)),) for is_on in is_active]
    mean_prices: Floats = np.sum(shards.run(Shard.online_pass, starts), axis=0) / (each * active)
    return mean_prices
