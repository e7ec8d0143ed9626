"""Caches that run S3-FIFO."""

from cacheplace.arrays import Floats
from cacheplace.demand.requests import WindowRequests
from cacheplace.simulate.routing import Topology


class S3FifoCaches:
    def __init__(self, topology: Topology) -> None:
        raise NotImplementedError

    def serve(self, window: WindowRequests, totals: Floats) -> None:
        raise NotImplementedError
