"""The files that a command reads and writes."""

import os
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from pydantic import BaseModel

from cacheplace.errors import CacheplaceError, Fault, InvalidInputError, raise_if_any
from cacheplace.inputs.files import read_whole
from cacheplace.inputs.reading import decode
from cacheplace_app.cli.flags import Flags

STANDARD_INPUT = Path("-")


def read_json(path: Path) -> Any:
    return decode(read_bytes(path))


def read_bytes(path: Path) -> bytes:
    """Return what is in a file or on standard input, decompressed if it is gzip."""
    return read_whole(str(path), sys.stdin.buffer if path == STANDARD_INPUT else path)


def in_file(error: InvalidInputError, path: Path) -> InvalidInputError:
    """Return the error with the file's name in each fault, for a command that reads several."""
    return InvalidInputError(
        Fault(place if place == str(path) else f"{path}: {place}", cause) for place, cause in error.faults
    )


def named_files(flags: Flags, *names: str) -> list[Path]:
    """Return the files of those of these flags that were given."""
    return [Path(flags[name]) for name in names if flags.get(name)]


def check_outputs(sources: Iterable[Path], *outputs: Path | None) -> None:
    """Before any work is done, reject outputs that would replace an input or cannot be written."""
    raise_if_any(_output_faults(sources, [path for path in outputs if path]))


def _output_faults(sources: Iterable[Path], outputs: list[Path]) -> Iterator[Fault]:
    taken = {os.path.realpath(source): "is the input" for source in sources}
    for path in outputs:
        try:
            cause = taken.get(os.path.realpath(path)) or _unwritable_cause(path)
        except OSError as error:
            cause = f"cannot be written: {error.strerror}"
        if cause:
            yield Fault(str(path), cause)
        taken[os.path.realpath(path)] = "is named for two outputs"


def _unwritable_cause(path: Path) -> str | None:
    """Return why the path cannot be written, or None. A trial write that fails raises `OSError`."""
    if path == STANDARD_INPUT:
        return "is not a file name; --json prints the result on standard output"
    if path.is_dir():
        return "is a folder"
    if path.exists() and not os.access(path, os.W_OK):
        return "is read-only"
    if not _is_stream(path):
        temporary = _temporary_path(path)
        temporary.touch()
        temporary.unlink()
    return None


def _is_stream(path: Path) -> bool:
    """Return whether the path is a pipe or a device, which is written to and never replaced."""
    return path.exists() and not path.is_file()


def _temporary_path(path: Path) -> Path:
    """Return a new temporary name in the same folder as the file, so that a rename is atomic."""
    return Path(os.path.realpath(path)).with_name(f".cacheplace-{os.urandom(6).hex()}.tmp")


def as_json(document: BaseModel, *, exclude_none: bool = False) -> str:
    """Return the document as one line of JSON."""
    # With ASCII escapes, no id can send control codes to a terminal, and the encoding does not matter.
    return document.model_dump_json(ensure_ascii=True, exclude_none=exclude_none) + "\n"


def print_json(document: BaseModel, *, exclude_none: bool = False) -> None:
    sys.stdout.write(as_json(document, exclude_none=exclude_none))
    sys.stdout.flush()


def write_json(path: Path, document: BaseModel, *, exclude_none: bool = False) -> None:
    write_text(path, as_json(document, exclude_none=exclude_none))


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_bytes(path: Path, data: bytes) -> None:
    with writing(path) as file:
        file.write(data)


@contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that replaces the path once it is complete. A pipe or a device is written to directly.

    So no reader sees half a plan, and a full disk keeps the old one.
    """
    try:
        with path.open("wb") if _is_stream(path) else _replacing(path.resolve()) as file:
            yield file
    except OSError as error:
        raise CacheplaceError(f"{path} cannot be written: {error.strerror}") from None


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    temporary = _temporary_path(path)
    try:
        with temporary.open("wb") as file:
            yield file
        if path.exists():
            shutil.copymode(path, temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
