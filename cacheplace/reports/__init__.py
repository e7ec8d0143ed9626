"""The reports on a plan, as documents that the library, the service and the client share."""

from cacheplace.reports.documents import (
    Bid,
    CacheUse,
    Change,
    Changes,
    Comparison,
    DiskPrice,
    DiskRanking,
    Evaluation,
    Explanation,
    Failure,
    Failures,
    Route,
    Routing,
    Shares,
    Summary,
    Violation,
)
from cacheplace.reports.table import Report

__all__ = [
    "Bid",
    "CacheUse",
    "Change",
    "Changes",
    "Comparison",
    "DiskPrice",
    "DiskRanking",
    "Evaluation",
    "Explanation",
    "Failure",
    "Failures",
    "Report",
    "Route",
    "Routing",
    "Shares",
    "Summary",
    "Violation",
]
