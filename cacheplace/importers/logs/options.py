"""The user's options for reading logs, and the blocks of lines that a file gives under them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from cacheplace.errors import Fault, InvalidInputError, raise_if_any
from cacheplace.importers.files import InputFile
from cacheplace.importers.logs.aggregation import Block
from cacheplace.importers.logs.formats import JSON_KEYS, Wanted, detect_formats
from cacheplace.importers.logs.text import read_blocks
from cacheplace.importers.times.parser import check_date_order
from cacheplace.importers.times.span import Span, Time
from cacheplace.wording import quoted


class LogOptions:
    """The arguments that `count_logs` and `Trace` share, checked."""

    def __init__(
        self,
        *,
        site: str | Callable[[Path], str] | None,
        keys: Mapping[str, str] | None,
        keep_query: Sequence[str],
        ignore_host: bool,
        airports: bool,
        since: Time | None,
        until: Time | None,
        date_order: str | None,
    ) -> None:
        self.site = site
        self.keys = keys or {}
        self.keep_query = [keep_query] if isinstance(keep_query, str) else list(keep_query)
        self.ignore_host = ignore_host
        self.airports = airports
        raise_if_any(_option_faults(self.keys, self.keep_query))
        check_date_order(date_order)
        self.date_order = date_order
        self.span = Span.parse(since, until, date_order)

    def site_of(self, path: Path) -> str:
        """Return the site that the caller gave this file, or an empty string if there is none."""
        if self.site is None:
            return ""
        name = (self.site(path) if callable(self.site) else self.site).strip()
        if name in ("", "-") or not name.isprintable():
            raise InvalidInputError([Fault(str(path), f"cannot have {quoted(name)} for its site")])
        return name

    def blocks(self, file: InputFile, site: str, *, with_time: bool) -> Iterator[Block]:
        """Yield the lines of one log. `site` is what `site_of` gives for it."""
        name = str(file.path)
        wanted = Wanted(self.keys, bool(self.keep_query), with_time)
        for line_format, text in detect_formats(name, read_blocks(file), wanted):
            if not site and not line_format.site:
                hint = ", or its key with --key site=KEY" if line_format.pointers else ""
                cause = f"does not name its site; give one with --site or --site-pattern{hint}"
                raise InvalidInputError([Fault(name, cause)])
            yield Block(line_format, text, site, name)


def _option_faults(keys: Mapping[str, str], keep_query: Sequence[str]) -> Iterator[Fault]:
    for field in keys:
        if field not in JSON_KEYS:
            yield Fault("--key", f"has no field {quoted(field)}; the fields are {', '.join(JSON_KEYS)}")
    for name in keep_query:
        if not name or not name.isprintable() or {"=", "&"} & set(name):
            yield Fault("--keep-query", "takes the name of one query parameter, such as v")
