"""Problems and dual values as bytes: a zip of NumPy arrays, with a format version and no pickles."""

import io
import json
import zipfile
from typing import Any, TypeVar

import numpy as np

from cacheplace.duals import DualValues
from cacheplace.errors import CacheplaceError
from cacheplace.problem import Model, Problem

FORMAT = 1
_NAMES = ("cache_ids", "client_ids", "object_ids", "retired")

Record = TypeVar("Record", Problem, DualValues)


def pack(record: Problem | DualValues) -> bytes:
    header: dict[str, Any] = {"format": FORMAT}
    if isinstance(record, Problem):
        header |= {name: getattr(record, name) for name in _NAMES}
        arrays = record.model._asdict()
    else:
        arrays = record._asdict()
    buffer = io.BytesIO()
    # The lowest level gives most of the saving in a fraction of the time.
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("header.json", json.dumps(header))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()


def unpack(kind: type[Record], data: bytes) -> Record:
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        header = json.loads(archive["header.json"])
        if header["format"] != FORMAT:
            raise CacheplaceError(
                f"the stored data has format {header['format']}, and this release reads {FORMAT}"
            )
        if issubclass(kind, Problem):
            model = Model(*(archive[name] for name in Model._fields))
            return kind(**{name: header[name] for name in _NAMES}, model=model)
        return kind(*(archive[name] for name in DualValues._fields))
