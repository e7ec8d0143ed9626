"""Where more capacity would help most."""

from cacheplace.analysis.layout import Layout, finite
from cacheplace.reports.documents import DiskPrice, DiskRanking


def rank_caches(layout: Layout, prices: list[float]) -> DiskRanking:
    order = sorted(range(len(prices)), key=lambda cache: -prices[cache])
    return DiskRanking(
        rows=[
            DiskPrice(
                rank=rank,
                cache=layout.problem.cache_ids[cache],
                price=prices[cache],
                capacity=layout.data.capacity[cache],
                stored=layout.stored[cache],
                fetched=layout.fetched[cache],
                fill_budget=finite(layout.data.fill_budget[cache]),
            )
            for rank, cache in enumerate(order, 1)
        ]
    )
