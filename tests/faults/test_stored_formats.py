"""What an earlier release stored is read whole and written back the same, and nothing else is misread.

Finishing the stored jobs does not show this: most fields could be lost without changing a result.
"""

import dataclasses
import json
import zlib
from collections import defaultdict
from functools import partial

import pytest
import stored_jobs
import unfinished_jobs
import zstandard
from pydantic import BaseModel
from redis_dumps import as_bytes

from cacheplace.errors import CacheplaceError
from cacheplace.model.archive import pack, pack_arrays, unpack, unpack_arrays
from cacheplace.model.duals import DualValues
from cacheplace.model.problem import Problem, ProblemData
from cacheplace.model.stored_names import DUAL_VALUES, PROBLEM, PROBLEM_DATA
from cacheplace.optimize.distributed import serialization as messages
from cacheplace.optimize.distributed import stored_names as blob_names
from cacheplace.optimize.distributed.array_store import ArrayStore
from cacheplace.optimize.distributed.messages import ShardResult, ShardTask
from cacheplace.optimize.state.bound import LagrangianBound, ObjectBounds
from cacheplace.optimize.subproblem.column_pool import ColumnPools
from cacheplace.schema import Result
from cacheplace_worker.store import keys, serialization
from cacheplace_worker.store.serialization import dump_record, load_record
from cacheplace_worker.store.stored_names import Part, Total

DUMPS = [unfinished_jobs.COMMANDS, json.loads(stored_jobs.FILE.read_text())["commands"]]
# The values of each key, as the words of the command that writes it.
STORED = {key: [*map(as_bytes, words)] for dump in DUMPS for _, key, *words in dump}


def values_by_kind():
    """Return every record, part and blob by the stored name of its kind, and then by where it is."""
    values = defaultdict(dict)
    for key, words in STORED.items():
        kind = key.split(":")[1]
        if kind == "shelf":
            fields = dict(zip(map(bytes.decode, words[::2]), words[1::2], strict=True))
            for name in (field for field in fields if " " not in field):
                chunks = [fields[f"{name} {number}"] for number in range(int(fields[name]))]
                values[f"blob {name.split('.')[0]}"][f"{key} {name}"] = b"".join(chunks)
        elif key.startswith("cacheplace:") and kind in ("job", "problem", "placement", "duals", "checkpoint"):
            values[kind][key] = b"".join(words)
    return dict(values)


VALUES = values_by_kind()


def rewrite_blob(read, write, blob):
    blobs = {"old": blob}
    arrays = ArrayStore(blobs)
    write(arrays, "new", read(arrays, "old"))
    return blobs["new"]


# For each kind of JSON, the functions that read and write it.
JSON_KINDS = {
    "job": (load_record, dump_record),
    "blob campaign": (messages.load_state, messages.dump_message),
    "blob order": (partial(messages.load_message, ShardTask), messages.dump_message),
    "blob reply": (partial(messages.load_message, ShardResult), messages.dump_message),
}
# For each kind of archive, a function that reads one and writes it again.
ARCHIVE_KINDS = {
    "problem": lambda archive: pack(unpack(Problem, archive)),
    "duals": lambda archive: pack(unpack(DualValues, archive)),
    "blob model": partial(rewrite_blob, ArrayStore.data, ArrayStore.put_data),
    "blob objects": partial(rewrite_blob, ArrayStore.array, ArrayStore.put_array),
    "blob placement": partial(rewrite_blob, ArrayStore.array, ArrayStore.put_array),
    "blob opening": partial(rewrite_blob, ArrayStore.array, ArrayStore.put_array),
    "blob lists": partial(rewrite_blob, ArrayStore.pools, ArrayStore.put_pools),
    "blob proof": partial(rewrite_blob, ArrayStore.lagrangian, ArrayStore.put_lagrangian),
    "blob fees": partial(rewrite_blob, ArrayStore.lagrangian, ArrayStore.put_lagrangian),
}
# The mappings in stored JSON whose keys are data, and not the names of fields.
DATA_MAPPINGS = {"attempts", "prices", "reads", "written"}


def decompress(archive):
    return zstandard.ZstdDecompressor().stream_reader(archive).read()


def mappings_in(document, path=(), skip=DATA_MAPPINGS):
    """Yield the path and the fields of the document, and of each document that it nests."""
    yield path, document
    for name, value in list(document.items()):
        if isinstance(value, dict) and name not in skip:
            yield from mappings_in(value, (*path, name), skip)


def test_the_stores_hold_every_kind_of_value_and_task():
    assert VALUES.keys() == {*JSON_KINDS, *ARCHIVE_KINDS, "placement", "checkpoint"}
    assert {kind for kind in VALUES if "blob" in kind} == {f"blob {kind}" for kind in blob_names.BlobKind}
    assert {json.loads(task)["task"] for task in VALUES["blob order"].values()} == set(blob_names.TaskKind)


def test_records_are_written_back_byte_for_byte():
    for key, text in VALUES["job"].items():
        assert dump_record(load_record(text)) == text, key


@pytest.mark.parametrize("kind", ["blob campaign", "blob order", "blob reply"])
def test_messages_are_written_back_the_same_but_for_their_version(kind):
    load, dump = JSON_KINDS[kind]
    for place, text in VALUES[kind].items():
        assert json.loads(dump(load(text))) == json.loads(text) | {"format": 1}, place


@pytest.mark.parametrize("kind", ARCHIVE_KINDS)
def test_archives_are_written_back_byte_for_byte(kind):
    for place, archive in VALUES[kind].items():
        assert decompress(ARCHIVE_KINDS[kind](archive)) == decompress(archive), place


def test_checkpoints_are_written_back_byte_for_byte():
    for key, part in VALUES["checkpoint"].items():
        problem = unpack(Problem, VALUES["problem"][key.replace("checkpoint", "problem")])
        placement = serialization.load_checkpoint(part, problem.data.start.shape)
        assert zlib.decompress(serialization.dump_checkpoint(placement)) == zlib.decompress(part), key


def test_placements_are_written_back_byte_for_byte():
    for key, part in VALUES["placement"].items():
        result = Result.model_construct(placement=json.loads(serialization.load_placement_json(part)))
        duals = unpack(DualValues, VALUES["duals"][key.replace("placement", "duals")])
        written = serialization.dump_result_parts(result, duals)[Part.PLACEMENT]
        assert zlib.decompress(written) == zlib.decompress(part), key


def test_every_stored_key_entry_and_total_still_has_its_name():
    records = [load_record(text) for text in VALUES["job"].values()]
    known = {keys.QUEUED, keys.RUNNING, keys.EXPIRING, keys.TOTALS}
    for record in records:
        known |= {keys.owner_index(record.owner), *keys.belonging_to(record)}
        known |= {keys.staged_part(record.job.id, part) for part in Part}
    assert {key for key in STORED if not key.startswith("rq:")} <= known

    def words(key, start):
        """Return every second word of this key, from both stores."""
        return {word for dump in DUMPS for _, name, *rest in dump if name == key for word in rest[start::2]}

    running = {keys.running_entry(record.job.id, token) for record in records for token in record.attempts}
    assert words(keys.RUNNING, 0) == running
    assert words(keys.EXPIRING, 1) == {keys.expiring_entry(record) for record in records if record.job.ended}
    assert words(keys.TOTALS, 0) == set(Total)


@pytest.mark.parametrize("kind", JSON_KINDS)
def test_json_of_another_format_is_rejected(kind):
    load, _ = JSON_KINDS[kind]
    document = json.loads(next(iter(VALUES[kind].values())))
    with pytest.raises(CacheplaceError, match="has format 2, and this release reads 1"):
        load(json.dumps(document | {"format": 2}))


@pytest.mark.parametrize("kind", JSON_KINDS)
def test_json_with_a_missing_or_unknown_field_is_rejected_at_any_depth(kind):
    load, _ = JSON_KINDS[kind]
    # A message's options are read as a request's are, and so may leave out a field.
    skip = DATA_MAPPINGS if kind == "job" else DATA_MAPPINGS | {"options"}
    tried = set()
    for document in map(json.loads, VALUES[kind].values()):
        for path, fields in mappings_in(document, skip=skip):
            if (shape := (path, *fields)) in tried:
                continue
            tried.add(shape)
            for name in list(fields):
                value = fields.pop(name)
                with pytest.raises(CacheplaceError, match=f"lacks {name}|has format None"):
                    load(json.dumps(document))
                fields[name] = value
            fields["extra"] = 0
            with pytest.raises(CacheplaceError, match="unknown field extra"):
                load(json.dumps(document))
            del fields["extra"]


@pytest.mark.parametrize("kind", ARCHIVE_KINDS)
def test_an_archive_of_another_format_is_rejected(kind):
    content = decompress(next(iter(VALUES[kind].values()))).replace(b'"format": 1', b'"format": 2', 1)
    with pytest.raises(CacheplaceError, match="has format 2, and this release reads 1"):
        ARCHIVE_KINDS[kind](zstandard.compress(content))


@pytest.mark.parametrize("kind", ["problem", "duals", "blob model", "blob lists", "blob proof"])
def test_an_archive_with_a_missing_or_unknown_array_is_rejected(kind):
    arrays, notes = unpack_arrays(next(iter(VALUES[kind].values())))
    for name in arrays:
        others = {other: array for other, array in arrays.items() if other != name}
        with pytest.raises(CacheplaceError, match=f"lacks {name}"):
            ARCHIVE_KINDS[kind](pack_arrays(others, **notes))
    with pytest.raises(CacheplaceError, match="unknown field extra"):
        ARCHIVE_KINDS[kind](pack_arrays(arrays | {"extra": arrays[name]}, **notes))


STORED_CLASSES = {
    **serialization.STORED_NAMES,
    **messages.STORED_NAMES,
    Problem: PROBLEM,
    ProblemData: PROBLEM_DATA,
    DualValues: DUAL_VALUES,
    ColumnPools: blob_names.COLUMN_POOLS,
    ObjectBounds: blob_names.OBJECT_BOUNDS,
    LagrangianBound: {**blob_names.LAGRANGIAN_ARRAYS, **blob_names.LAGRANGIAN_NOTES},
}
# These are stored apart from the rest of their class, or follow from it.
FIELDS_WITHOUT_A_NAME = {
    Result: {"placement"},
    Problem: {"data"},
    ProblemData: {"layout"},
    LagrangianBound: {"object_bounds"},
}


@pytest.mark.parametrize("kind", STORED_CLASSES, ids=lambda kind: kind.__name__)
def test_every_field_of_a_stored_class_has_a_stored_name_of_its_own(kind):
    if issubclass(kind, BaseModel):
        fields = set(kind.model_fields)
    elif dataclasses.is_dataclass(kind):
        fields = {field.name for field in dataclasses.fields(kind)}
    else:
        fields = set(kind._fields)
    names = STORED_CLASSES[kind]
    assert names.keys() == fields - FIELDS_WITHOUT_A_NAME.get(kind, set())
    assert len(set(names.values())) == len(names)
