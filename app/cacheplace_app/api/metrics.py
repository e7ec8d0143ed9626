"""Metrics for Prometheus. No label holds anything that a caller chose."""

from collections.abc import Iterator
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from cacheplace_worker.store.quota import Statistics

# In seconds, from a quick poll to a long `wait`.
_BUCKETS = (0.005, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 15, 60, 300)


class Metrics:
    """The API's counts of requests, and the text that a scrape gets."""

    def __init__(self) -> None:
        self._registry = CollectorRegistry()
        ProcessCollector(registry=self._registry)
        self._requests = Counter(
            "cacheplace_requests", "Requests answered.", ["route", "status"], registry=self._registry
        )
        self._seconds = Histogram(
            "cacheplace_request_seconds",
            "The time that a request took, any `wait` included.",
            ["route"],
            buckets=_BUCKETS,
            registry=self._registry,
        )

    def count(self, route: str, status: int, seconds: float) -> None:
        """Record a request that has been answered."""
        self._requests.labels(route, status).inc()
        self._seconds.labels(route).observe(seconds)

    def text(self, store: Statistics | None, waiting_requests: int) -> bytes:
        """Return all metrics in Prometheus's text format. `store` is None if Redis does not answer."""
        return generate_latest(self._registry) + generate_latest(_Snapshot(store, waiting_requests))


@dataclass
class _Snapshot(Collector):
    """The metrics that are read anew for each scrape."""

    store: Statistics | None
    waiting_requests: int

    def collect(self) -> Iterator[Metric]:
        yield _gauge("waiting_requests", "Requests that are held by `wait`.", self.waiting_requests)
        yield _gauge("store_up", "Whether Redis answers.", self.store is not None)
        if (store := self.store) is None:
            return
        yield _gauge("store_used_bytes", "The memory that Redis uses.", store.used_bytes)
        yield _gauge("store_max_bytes", "The most that it may use; 0 if there is no limit.", store.max_bytes)
        yield _gauge("workers", "Workers that are connected.", store.workers)
        yield _gauge("jobs_queued", "Jobs that wait for a worker.", store.queued)
        yield _gauge("jobs_running", "Jobs that have a worker.", store.running)
        ended = CounterMetricFamily("cacheplace_jobs_ended", "Jobs that have ended.", labels=["status"])
        for status, count in store.ended.items():
            ended.add_metric([status], count)
        yield ended
        yield CounterMetricFamily("cacheplace_lost_attempts", "Runs whose process died.", store.lost_attempts)
        yield CounterMetricFamily("cacheplace_solve_seconds", "Time spent solving.", store.solve_seconds)


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"cacheplace_{name}", meaning, value)
