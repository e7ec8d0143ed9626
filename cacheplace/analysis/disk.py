"""The disk report: where more capacity, or more bandwidth, would help most."""

import numpy as np

from cacheplace.analysis.measurements import MeasuredPlacement, finite_or_none
from cacheplace.analysis.summary import limit_uses
from cacheplace.arrays import Floats
from cacheplace.reports.documents import BandwidthPrice, DiskPrice, DiskRanking


def rank_caches(measured: MeasuredPlacement, prices: list[float], load_prices: Floats | None) -> DiskRanking:
    """Return the caches and the load limits in order of their prices, the highest first.

    Without `load_prices`, those of the placement's own routing stand in.
    """
    uses = limit_uses(measured)
    if load_prices is None:
        load_prices = np.zeros(len(uses)) if measured.limited is None else measured.limited.prices
    bandwidth = [
        BandwidthPrice(**dict(use), price=price) for use, price in zip(uses, load_prices, strict=True)
    ]
    order = sorted(range(len(prices)), key=lambda cache: -prices[cache])
    return DiskRanking(
        rows=[
            DiskPrice(
                rank=rank,
                cache=measured.problem.cache_ids[cache],
                price=prices[cache],
                capacity=measured.data.capacity[cache],
                stored=measured.stored[cache],
                fetched=measured.fetched[cache],
                fill_budget=finite_or_none(measured.data.fill_budget[cache]),
            )
            for rank, cache in enumerate(order, 1)
        ],
        bandwidth=sorted(bandwidth, key=lambda row: -row.price),
    )
