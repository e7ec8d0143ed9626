"""The disk report: where more capacity would help most."""

from cacheplace.analysis.measurements import MeasuredPlacement, finite_or_none
from cacheplace.reports.documents import DiskPrice, DiskRanking


def rank_caches(measured: MeasuredPlacement, prices: list[float]) -> DiskRanking:
    """Return the caches in order of their prices, the highest first."""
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
        ]
    )
