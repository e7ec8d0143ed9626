"""Solve on a cacheplace service, with the same documents and errors as `cacheplace.solve`."""

from cacheplace.client.client import Client
from cacheplace.client.transport import ServiceError, ServiceUnavailableError
from cacheplace.jobs import Job, JobError

__all__ = ["Client", "Job", "JobError", "ServiceError", "ServiceUnavailableError"]
