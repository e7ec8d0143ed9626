"""`cacheplace edge`, whose commands run on a cache's machine and put a plan on its nginx."""

import gc
import json
import math
import os
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cacheplace.demand.windows import duration_seconds
from cacheplace.errors import CacheplaceError, Fault, InvalidInputError
from cacheplace.importers.tables.column_names import BYTES
from cacheplace.inputs.reading import validate
from cacheplace.reports import CachePlan
from cacheplace.wording import counted, quoted
from cacheplace_app.cli.commands.peers import cache_plan_of_peer
from cacheplace_app.cli.commands.reports import InstanceFile, JobFlag, PlanFile, open_plan
from cacheplace_app.cli.files import in_file, read_json
from cacheplace_app.cli.interrupts import catching_interrupts
from cacheplace_app.cli.output.progress import showing_steps
from cacheplace_app.cli.output.reports import ROWS_SHOWN
from cacheplace_app.cli.output.terminal import print_message, print_note
from cacheplace_app.cli.plans import CurrentFlag, SavedPlan, read_plan
from cacheplace_app.cli.remote import UrlFlag

if TYPE_CHECKING:
    from cacheplace.edge.apply import Applied, Work
    from cacheplace.edge.nginx import Nginx

# nginx's workers run as another user, who must be able to read the copies.
READABLE_BY_ALL = 0o022
# A plan is many small objects that stay, which the garbage collector would otherwise scan again and again.
OBJECTS_BETWEEN_COLLECTIONS = 200_000
INCOMPLETE = 1

edge = typer.Typer(no_args_is_help=True, help="Put a plan on a cache that runs nginx.")

CacheFlag = Annotated[str, typer.Option(metavar="ID", help="This machine's cache.")]
EdgesFlag = Annotated[Path, typer.Option(metavar="FILE", help="Where the origin and the caches are.")]
RootFlag = Annotated[Path, typer.Option(metavar="DIR", help="The folder of this cache's files.")]


@edge.command()
def init(cache: CacheFlag, edges: EdgesFlag, root: RootFlag) -> None:
    """Write nginx's configuration for this cache."""
    from cacheplace.edge.configuration import worker_user

    with _opened(cache, edges, root) as nginx:
        nginx.init()
        if user := worker_user(nginx.root):
            print_note(f"nginx's workers will run as {user}, since no other user can enter {root}")
    print(f"Start the cache with: nginx -p {nginx.root.path} -c nginx.conf")


@edge.command()
def apply(
    context: typer.Context,
    cache: CacheFlag,
    edges: EdgesFlag,
    root: RootFlag,
    instance: InstanceFile = None,
    plan: PlanFile = None,
    current: CurrentFlag = None,
    job: JobFlag = None,
    url: UrlFlag = None,
    peer: Annotated[
        str | None, typer.Option(metavar="URL", help="This cache's peer, in place of the files.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Say what is to do, and do nothing.")] = False,
    revalidate: Annotated[
        bool, typer.Option("--revalidate", help="Also ask the origin whether each copy has changed.")
    ] = False,
    rate_limit: Annotated[
        str | None, typer.Option(metavar="BYTES", help="Fetch at most this much a second, such as 50MB.")
    ] = None,
    deadline: Annotated[
        str | None, typer.Option(metavar="DURATION", help="Stop fetching after this long, such as 90m.")
    ] = None,
    connections: Annotated[int, typer.Option(min=1, max=256, help="The fetches at a time.")] = 8,
    pid_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The pid file of an nginx of your own.")
    ] = None,
) -> None:
    """Make this cache hold its part of a plan, and route by it."""
    from cacheplace.edge import apply as applying
    from cacheplace.edge.fill import FillOptions

    options = FillOptions(connections, _rate(rate_limit), time.monotonic() + _seconds(deadline), revalidate)
    with _opened(cache, edges, root, pid_file) as nginx:
        nginx.root.check_created()
        saved = None
        if peer is None:
            saved = read_plan(plan) if plan else None
            with open_plan(context, instance, saved, current, job, url) as source:
                part = source.cache_plan(cache)
        elif instance or job:
            raise InvalidInputError([Fault("--peer", "does not go with files or --job")])
        else:
            part = cache_plan_of_peer(peer, cache)
        _check_siblings(nginx, part)
        capacity = _whole_capacity(nginx, part, saved)
        if dry_run:
            _print_work(applying.find_work(nginx, part, revalidate=revalidate))
            return
        with catching_interrupts() as interrupts, showing_steps() as display:
            interrupts.graceful = True

            def on_progress(done: int, total: int) -> bool:
                display.show(f"Fetching {counted(total, 'object')}", done / (total or 1))
                return not interrupts.received()

            applied = applying.apply(nginx, part, capacity, options, on_progress)
    _print_applied(applied)
    raise typer.Exit(interrupts.status or INCOMPLETE * bool(applied.fill.failed))


@edge.command()
def holdings(cache: CacheFlag, edges: EdgesFlag, root: RootFlag) -> None:
    """Print the planned copies that are on disk, for the next plan's --current."""
    with _opened(cache, edges, root) as nginx:
        nginx.root.check_created()
        print(json.dumps({cache: sorted(nginx.root.copies())}))


@contextmanager
def _opened(cache: str, edges: Path, root: Path, pid_file: Path | None = None) -> Iterator["Nginx"]:
    from cacheplace.edge.edges import Edges
    from cacheplace.edge.nginx import Nginx
    from cacheplace.edge.root import Root

    try:
        addresses = validate(Edges, read_json(edges))
    except InvalidInputError as error:
        raise in_file(error, edges) from None
    umask, thresholds = os.umask(READABLE_BY_ALL), gc.get_threshold()
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    try:
        yield Nginx(Root(root), addresses, cache, pid_file)
    except OSError as error:
        raise CacheplaceError(f"{error.filename or root} cannot be used: {error.strerror}") from None
    finally:
        os.umask(umask)
        gc.set_threshold(*thresholds)


def _rate(text: str | None) -> float:
    if text is None:
        return math.inf
    match = re.fullmatch(r"(\d*\.?\d+) ?([kmgtp]i?)?b?(?:/s)?", text.lower())
    if not match or not float(match[1]):
        raise InvalidInputError([Fault("--rate-limit", f"is {quoted(text)}, but must be like 500kB or 50MB")])
    return float(match[1]) * int(BYTES[f"{match[2] or ''}b"])


def _seconds(text: str | None) -> float:
    if text is None:
        return math.inf
    if (seconds := duration_seconds(f"{text}s" if text[-1:].isdigit() else text)) is None:
        raise InvalidInputError([Fault("--deadline", f"is {quoted(text)}, but must be like 30s, 90m or 2h")])
    return seconds


def _check_siblings(nginx: "Nginx", part: CachePlan) -> None:
    for name in sorted({route.cache or nginx.cache for route in part.routes} - nginx.edges.caches.keys()):
        print_note(f"--edges does not list {quoted(name)}, so its routes go to the origin")


def _whole_capacity(nginx: "Nginx", part: CachePlan, saved: SavedPlan | None) -> float:
    """Return the room for planned copies and LRU together."""
    if nginx.edge.capacity is None:
        return max(saved.capacities.get(nginx.cache, 0) if saved else 0, part.capacity)
    if nginx.edge.capacity < (planned := sum(row.size for row in part.rows)):
        cause = f"gives this cache {nginx.edge.capacity:,} bytes, but its part of the plan has {planned:,.0f}"
        raise InvalidInputError([Fault("--edges", cause)])
    part.capacity = min(part.capacity, nginx.edge.capacity)
    return nginx.edge.capacity


def _print_causes(verdict: str, causes: Mapping[str, str]) -> None:
    for name, cause in islice(causes.items(), ROWS_SHOWN):
        print_message(f"{verdict} {quoted(name)}: {cause}")
    if len(causes) > ROWS_SHOWN:
        print_message(f"{verdict} {len(causes) - ROWS_SHOWN:,} more")


def _print_work(work: "Work") -> None:
    _print_causes("passing over", work.refused)
    size, evictions = sum(row.size for row in work.fetches), len(work.room.unplanned) + len(work.room.unfit)
    print(
        f"Would ask for {counted(len(work.fetches), 'object')} of {size:,.0f} bytes, evict {evictions:,}, "
        f"and install {counted(len(work.routes), 'route')}."
    )


def _print_applied(applied: "Applied") -> None:
    work, fill = applied.work, applied.fill
    _print_causes("passed over", work.refused | fill.passed_over)
    _print_causes("failed to fetch", fill.failed)
    print(
        f"Fetched {counted(fill.from_siblings + fill.from_origin, 'object')} of {fill.bytes:,} bytes: "
        f"{fill.from_siblings:,} from siblings and {fill.from_origin:,} from the origin. "
        f"Evicted {work.room.evicted:,}, and installed {counted(len(work.routes), 'route')}.\n"
        f"The cache holds {counted(len(work.room.copies), 'planned object')} of {work.room.used:,} bytes, "
        f"and LRU has {applied.lru_bytes:,}."
    )
    if unfinished := applied.left + len(fill.failed):
        print(f"Still to fetch: {unfinished:,}. Run the command again to go on.")
    if not applied.is_running:
        print_note("nginx is not running; it will follow the plan when it starts")
