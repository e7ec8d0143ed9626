"""Demand and object sizes, counted from the access logs of a CDN."""

from cacheplace.importers.logs.counting import count_logs
from cacheplace.importers.logs.totals import LogCounts

__all__ = ["LogCounts", "count_logs"]
