"""`cacheplace split` and `cacheplace peer`, with which caches plan among themselves."""

import logging
import os
import re
import signal
from pathlib import Path
from typing import Annotated, Literal

import httpx
import typer

from cacheplace.errors import CacheplaceError, Fault, InvalidInputError
from cacheplace.inputs.reading import parse, validate
from cacheplace.reports import CachePlan
from cacheplace.wording import counted, quoted
from cacheplace_app.cli.files import in_file, read_json, write_json
from cacheplace_app.cli.plans import CurrentFlag, read_instance, validate_instance

# The key has no flag, since other users of the machine can read a command line.
KEY_VARIABLE = "CACHEPLACE_PEER_KEY"
TIMEOUT_SECONDS = 60


def split(
    instance: Annotated[Path, typer.Argument(help="The instance: JSON, gzipped or not, or .npz.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write to.")],
    current: CurrentFlag = None,
) -> None:
    """Write what each site alone knows, as 0.json, 1.json and so on."""
    from cacheplace.inputs.building import build_problem
    from cacheplace.peers import site

    sites = [*site.split(build_problem(validate_instance(read_instance(instance, current))))]
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise CacheplaceError(f"{output} cannot be made: {error.strerror}") from None
    for number, each in enumerate(sites):
        write_json(output / f"{number}.json", each)
    print(f"Wrote {counted(len(sites), 'site')} in {output}")


def peer(
    file: Annotated[Path, typer.Argument(help="A site, as split writes it.")],
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port to listen on; 0 takes a free one.")],
    join: Annotated[
        list[str] | None, typer.Option(metavar="URL", help="Any other peer; may be repeated.")
    ] = None,
    method: Annotated[
        Literal["auction", "glauber"], typer.Option(help="All peers need the same.")
    ] = "auction",
    host: Annotated[str, typer.Option(help=f"The address to listen on; see {KEY_VARIABLE}.")] = "127.0.0.1",
    advertise: Annotated[
        str | None, typer.Option(metavar="URL", help="Where the others reach this peer.")
    ] = None,
) -> None:
    """Run one site, which plans with the others and no coordinator."""
    from cacheplace.peers.site import Site
    from cacheplace_app.peer.server import run_peer

    try:
        document = read_json(file)
        if isinstance(document, dict) and "caches" in document:
            raise InvalidInputError(
                [Fault(str(file), "is a whole instance; cacheplace split writes its sites")]
            )
        site = validate(Site, document)
    except InvalidInputError as error:
        raise in_file(error, file) from None
    seeds = [_address("--join", url) for url in join or ()]
    address = advertise and _address("--advertise", advertise)
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    for package in ("cacheplace_app", "cacheplace.compile_log"):
        logging.getLogger(package).setLevel(logging.INFO)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    run_peer(
        site, method, bind=(host, port), address=address, seeds=seeds, key=os.environ.get(KEY_VARIABLE, "")
    )


def cache_plan_of_peer(url: str, cache: str) -> CachePlan:
    """Return what the peer of this cache holds, and its routes, once the peers have settled."""
    key, target = os.environ.get(KEY_VARIABLE), f"http://{_address('--peer', url)}/cache-plan"
    headers = {b"authorization": f"Bearer {key}".encode()} if key else {}
    try:
        with httpx.Client(trust_env=False, timeout=TIMEOUT_SECONDS) as client:
            response = client.get(target, params={"cache": cache}, headers=headers)
    except httpx.HTTPError as error:
        raise CacheplaceError(f"the peer at {url} did not answer: {error}") from None
    if not response.is_success:
        raise CacheplaceError(f"the peer at {url} answered {response.status_code}: {response.text[:200]}")
    return parse(CachePlan, response.content)


def _address(flag: str, url: str) -> str:
    """Return the host and the port of a peer's URL."""
    match = re.fullmatch(r"(?:http://)?((?:[\w.-]+|\[[0-9A-Fa-f:.]+\]):(\d{1,5}))/?", url, re.ASCII)
    if not match or int(match[2]) >= 2**16:
        raise InvalidInputError([Fault(flag, f"is {quoted(url)}, but must be like http://127.0.0.1:9000")])
    return match[1]
