"""`cacheplace peer`: the HTTP side of a peer."""

import hmac
import ipaddress
import logging
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

import msgspec
import uvicorn
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from cacheplace.errors import CacheplaceError, Fault, InvalidInputError
from cacheplace.optimize.warmup import warm_up
from cacheplace.peers.messages import PeerMethod, decode
from cacheplace.peers.peer import Peer
from cacheplace.peers.site import Site
from cacheplace_app.peer.host import Host
from cacheplace_app.peer.sending import MEDIA_TYPE, SIGNATURE, signature
from cacheplace_app.serve import GRACE_SECONDS, listen

logger = logging.getLogger(__name__)

# A round sends about 16 bytes for each object of the catalogue in one message.
MAX_MESSAGE_BYTES = 2**26
MAX_CONNECTIONS = 2000


def create_app(host: Host, key: str) -> Starlette:
    """Return the routes. With a key, messages must be signed, and the other requests must bear it."""

    def check_key(given: str, expected: str) -> None:
        if key and not hmac.compare_digest(given.encode(), expected.encode()):
            raise HTTPException(401, "the key is wrong or missing; see CACHEPLACE_PEER_KEY")

    async def state(request: Request) -> Response:
        check_key(request.headers.get("authorization", ""), f"Bearer {key}")
        return JSONResponse(host.state)

    def cache_plan(request: Request) -> Response:
        check_key(request.headers.get("authorization", ""), f"Bearer {key}")
        if request.query_params.get("cache") != host.peer.site.id:
            raise HTTPException(404, "this peer runs another cache")
        if not host.state["settled"]:
            raise HTTPException(409, "the peers have not settled")
        return Response(host.cache_plan().model_dump_json(), media_type="application/json")

    async def messages(request: Request) -> Response:
        body = await _read_body(request)
        check_key(request.headers.get(SIGNATURE, ""), key and signature(key, body))
        try:
            message = decode(body)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise HTTPException(400, f"this is no message of a peer: {error}") from None
        if not host.peer.accepts(message):
            raise HTTPException(409, f"this peer runs {host.peer.method} for {host.peer.site.id}")
        return Response(status_code=204 if host.put(message, len(body)) else 503)

    routes = [
        Route("/messages", messages, methods=["POST"]),
        Route("/state", state),
        Route("/cache-plan", cache_plan),
    ]
    return Starlette(routes=routes)


async def _read_body(request: Request) -> bytes:
    # A web page can make a browser post to loopback, but not with this type.
    if request.headers.get("content-type") != MEDIA_TYPE:
        raise HTTPException(415, f"a message must be {MEDIA_TYPE}")
    length = request.headers.get("content-length")
    if length is None or int(length) > MAX_MESSAGE_BYTES:
        raise HTTPException(413, f"a message must state its length, of at most {MAX_MESSAGE_BYTES:,} bytes")
    try:
        return await request.body()
    except ClientDisconnect:
        raise HTTPException(400) from None


def run_peer(
    site: Site,
    method: PeerMethod,
    *,
    bind: tuple[str, int],
    address: str | None,
    seeds: Sequence[str],
    key: str,
) -> None:
    """Run the site until SIGINT or SIGTERM. `address` is where others reach it, if not where it listens."""
    with listen(*bind) as listener:
        own, port = ipaddress.ip_address(listener.getsockname()[0]), listener.getsockname()[1]
        if not own.is_loopback and not key:
            raise InvalidInputError([Fault("--host", "is not loopback, so CACHEPLACE_PEER_KEY must be set")])
        if own.is_unspecified and address is None:
            raise InvalidInputError([Fault("--advertise", f"is needed to listen on {own}")])
        address = address or (f"[{own}]:{port}" if ":" in str(own) else f"{own}:{port}")
        warm_up()
        host, stop = Host(Peer(site, method, address, seeds, time.time_ns() // 10**6), key), threading.Event()
        config = uvicorn.Config(
            create_app(host, key),
            log_config=None,
            access_log=False,
            limit_concurrency=MAX_CONNECTIONS,
            timeout_graceful_shutdown=GRACE_SECONDS,
        )
        server = uvicorn.Server(config)

        def run_host() -> None:
            try:
                host.run(stop)
            finally:
                server.should_exit = True

        (thread := threading.Thread(target=run_host, daemon=True)).start()
        logger.info("listening on http://%s", address)
        with suppress(KeyboardInterrupt):
            server.run([listener])
        if not thread.is_alive():
            raise CacheplaceError("the peer stopped after an internal error")
        stop.set()
        thread.join(GRACE_SECONDS)
