"""Prints the summary of a solve's result for a person to read."""

from rich import box
from rich.console import RenderableType
from rich.table import Column, Table
from rich.text import Text

from cacheplace.schema import Certificate, Result, StopReason
from cacheplace_app.cli.output.figures import amount, percent
from cacheplace_app.cli.output.terminal import console, printable

# These keep the summary to about one screen.
CACHES_SHOWN = 10
OBJECTS_SHOWN = 2
MAX_ID_LENGTH = 22  # Two objects and a cache fit in 80 columns.
_ID_START_SHOWN = 6

_STOPPED: dict[StopReason, str] = {
    "optimal": "proved its plan optimal",
    "target_gap": "reached the target gap",
    "converged": "could improve no further",
    "time_limit": "reached the time limit",
    "max_iterations": "reached the iteration limit",
    "cancelled": "was cancelled",
}


def print_summary(result: Result) -> None:
    screen = console()
    for part in (_verdict(result), "", _figures(result), "", *_caches(result), *_bandwidth(result)):
        screen.print(part)


def _verdict(result: Result) -> Text:
    within_gap = f"No plan is more than {percent(result.gap)} cheaper than this one."
    proof = "This plan is optimal." if result.optimal else within_gap
    run = f"The {printable(result.method)} method {_STOPPED[result.stopped_by]} after {result.seconds:.2f} s."
    warnings = (f"\nWarning: {printable(warning)}" for warning in result.warnings)
    return Text.assemble((proof, "bold"), "\n", run, *warnings)


def _figures(result: Result) -> Table:
    certificate = result.certificate
    table = Table.grid(Column(), Column(justify="right", no_wrap=True), Column(style="dim"), padding=(0, 2))
    table.add_row("Cost (Φ)", amount(result.phi))
    table.add_row("  of requests", amount(result.total_access_cost))
    table.add_row("  of copies", amount(result.total_placement_cost))
    table.add_row("Lower bound", amount(result.lower_bound), "no feasible plan costs less")
    table.add_row("Gap", percent(result.gap), "(Φ - lower bound) / Φ")
    if result.unverified_bound is not None:
        table.add_row("Unverified bound", amount(result.unverified_bound), "higher, but not in the proof")
    table.add_row("Welfare (SW)", amount(certificate.social_welfare), "the bound that the duals prove")
    table.add_row("Revenue (Rev)", amount(certificate.revenue))
    table.add_row("Auction ratio", *_ratio(certificate))
    return table


def _ratio(certificate: Certificate) -> tuple[str, str]:
    """Return the auction ratio as text, and the remark that stands beside it."""
    if certificate.auction_ratio is None or certificate.gamma is None:
        return "none", "it needs SW > 0"
    verdict = "holds" if certificate.auction_ratio_holds else "does not hold"
    return amount(certificate.auction_ratio, 4), f"{verdict} for this plan; γ = {certificate.gamma:.3g}"


def _caches(result: Result) -> list[RenderableType]:
    """Return the table of the caches where more capacity is worth most, and its footnote."""
    placement = result.placement or {}
    ranked = sorted(placement, key=lambda cache: -result.prices[cache])
    table = Table(
        Column("Cache", overflow="fold"),
        Column("Price", justify="right", no_wrap=True),
        Column("Copies", justify="right", no_wrap=True),
        Column("Objects", overflow="fold"),
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
    )
    for cache in ranked[:CACHES_SHOWN]:
        objects = placement[cache]
        names = [*map(_short, objects[:OBJECTS_SHOWN]), *(["..."] if len(objects) > OBJECTS_SHOWN else [])]
        table.add_row(_short(cache), amount(result.prices[cache], 4), f"{len(objects):,}", ", ".join(names))
    if len(ranked) > CACHES_SHOWN:
        rest = ranked[CACHES_SHOWN:]
        table.add_row(f"{len(rest):,} more", "", f"{sum(len(placement[cache]) for cache in rest):,}")
    return [table, "", "A price is about what one more unit of capacity would save."]


def _bandwidth(result: Result) -> list[str]:
    """Return a sentence on the load limit with the highest price, if any has one."""
    limits = [(price, "cache", name) for name, price in result.load_prices.items()]
    price, kind, name = max(
        [*limits, *((price, "link", name) for name, price in result.link_prices.items())], default=(0, "", "")
    )
    return (
        [f"More bandwidth is worth most at {kind} {_short(name)}: {amount(price, 4)} for a unit."]
        if price
        else []
    )


def _short(name: str) -> str:
    """Return a printable id. A long one loses its middle, since paths and URLs tend to differ at the end."""
    text = printable(name)
    if len(text) <= MAX_ID_LENGTH:
        return text
    start = f"{text[:_ID_START_SHOWN]}..."
    return start + text[len(start) - MAX_ID_LENGTH :]
