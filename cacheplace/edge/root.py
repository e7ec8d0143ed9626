"""The folder of one cache: its planned copies, and the content types that their names stand for.

The copy of `/v/a.mp4` is `copies/_/v/a.mp4#.TAG`, and that of `example.com/a` is
`copies/_example.com/a#.TAG`. No id has a hash, so a file never has the name of a folder. The tag is a digest
of the content type.
"""

# ruff: noqa: PTH104, PTH108, PTH116 (pathlib takes longer than the system calls, for many small files)

import fcntl
import hashlib
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import BaseModel

from cacheplace.errors import CacheplaceError, Fault, InvalidInputError
from cacheplace.inputs.reading import parse

MARK = "#."


class Copy(NamedTuple):
    """A planned copy that is on disk."""

    tag: str
    size: int
    modified: float


class _Types(BaseModel):
    format: Literal[1] = 1
    by_tag: dict[str, str] = {}


@cache
def tag_of(content_type: str) -> str:
    return hashlib.sha256(content_type.encode()).hexdigest()[:10]


class Root:
    """The folder that `--root` names."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        if found := re.search(r'[$"\\*?[\x00-\x1f]', str(self.path)):
            raise InvalidInputError([Fault("--root", f"has {found[0]!r}, which nginx cannot take in a path")])
        self.incoming = f"{self.path}/incoming"
        self._copies = f"{self.path}/copies"

    def create(self) -> None:
        for folder in (self._copies, self.path / "logs", self.path / "temp"):
            Path(folder).mkdir(parents=True, exist_ok=True)

    def check_created(self) -> None:
        if not Path(self._copies).is_dir():
            raise InvalidInputError([Fault(str(self.path), "is no cache's folder; run edge init first")])

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out, and remove what a killed one was fetching."""
        with (self.path / "apply.lock").open("w") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise CacheplaceError(f"another apply is running in {self.path}") from None
            shutil.rmtree(self.incoming, ignore_errors=True)
            Path(self.incoming).mkdir()
            yield

    def copies(self) -> dict[str, Copy]:
        """Return the copies on disk that nginx can serve, by id."""
        found, types, start = {}, self.types(), len(self._copies) + 2
        for folder, _, names in os.walk(self._copies):
            for name in names:
                stem, mark, tag = name.rpartition(MARK)
                if mark and tag in types:
                    with suppress(FileNotFoundError):  # An apply may be evicting it.
                        status = os.stat(f"{folder}/{name}")
                        found[f"{folder[start:]}/{stem}"] = Copy(tag, status.st_size, status.st_mtime)
        return found

    def add(self, fetched: str, object_id: str, tag: str) -> None:
        """Make a complete file the object's copy, in one step."""
        target = f"{self._copies}/_{object_id}{MARK}{tag}"
        try:
            os.rename(fetched, target)
        except FileNotFoundError:
            Path(target).parent.mkdir(parents=True, exist_ok=True)
            os.rename(fetched, target)

    def remove(self, object_id: str, tag: str) -> None:
        with suppress(FileNotFoundError):
            os.unlink(f"{self._copies}/_{object_id}{MARK}{tag}")

    def remove_empty_folders(self) -> None:
        for folder, _, names in os.walk(self._copies, topdown=False):
            if not names and folder != self._copies:
                with suppress(OSError):  # It has other folders.
                    Path(folder).rmdir()

    def types(self) -> dict[str, str]:
        """Return the content types by tag."""
        return parse(_Types, self.read("types.json") or "{}").by_tag

    def save_types(self, by_tag: dict[str, str]) -> None:
        self.write("types.json", _Types(by_tag=by_tag).model_dump_json())

    def read(self, name: str) -> str:
        """Return a file's text, which is empty if there is no such file."""
        try:
            return (self.path / name).read_text()
        except FileNotFoundError:
            return ""

    def write(self, name: str, text: str) -> None:
        """Replace a file in one step, so that nginx can start whenever this process is killed."""
        with (temporary := self.path / f".{name}.new").open("w") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(self.path / name)
