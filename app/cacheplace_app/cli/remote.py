"""The service that `--url` names."""

import os
from typing import Annotated

import typer

from cacheplace.client import Client

Url = Annotated[
    str | None,
    typer.Option(
        "--url",
        metavar="URL",
        envvar="CACHEPLACE_URL",
        help="The service to use; its key is CACHEPLACE_API_KEY.",
    ),
]


def connect(url: str) -> Client:
    """The key has no flag, since other users of the machine can read a command line."""
    return Client(url, api_key=os.environ.get("CACHEPLACE_API_KEY"))
