"""The service that `--url` names."""

import os

from cacheplace.client import Client


def connect(url: str) -> Client:
    """The key has no flag, since other users of the machine can read a command line."""
    return Client(url, api_key=os.environ.get("CACHEPLACE_API_KEY"))
