"""The `--url` flag, and the connection to the service that it names."""

import os
from contextlib import AbstractContextManager, nullcontext
from typing import Annotated

import typer

from cacheplace.client import Client

UrlFlag = Annotated[
    str | None,
    typer.Option(
        "--url",
        metavar="URL",
        envvar="CACHEPLACE_URL",
        help="The service to use; its key is CACHEPLACE_API_KEY.",
    ),
]


def connect(url: str) -> Client:
    """Return a client. The API key has no flag, since other users of the machine can read a command line."""
    return Client(url, api_key=os.environ.get("CACHEPLACE_API_KEY"))


def connect_if_given(url: str | None) -> AbstractContextManager[Client | None]:
    return nullcontext() if url is None else connect(url)
