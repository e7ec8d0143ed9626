"""The reports on a plan, as documents that the library, the service and the client share."""

from cacheplace.reports.documents import (
    Changes,
    DiskRanking,
    EvaluateRequest,
    Evaluation,
    Explanation,
    Failures,
    Routing,
    Summary,
)
from cacheplace.reports.table import Report

__all__ = [
    "Changes",
    "DiskRanking",
    "EvaluateRequest",
    "Evaluation",
    "Explanation",
    "Failures",
    "Report",
    "Routing",
    "Summary",
]
