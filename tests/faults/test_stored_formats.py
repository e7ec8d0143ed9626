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
from cacheplace.model.outcome import Outcome
from cacheplace.model.problem import Problem, ProblemData
from cacheplace.model.stored_names import (
    DUAL_VALUES,
    LOAD_DATA,
    LOAD_DUALS,
    LOAD_PROBLEM,
    PROBLEM,
    PROBLEM_DATA,
)
from cacheplace.optimize.distributed import solve_state
from cacheplace.optimize.distributed import stored_names as blob_names
from cacheplace.optimize.distributed.array_store import ArrayStore
from cacheplace.optimize.distributed.chains import load_outcome
from cacheplace.optimize.state.bound import LagrangianBound, ObjectBounds
from cacheplace.optimize.state.glauber_stats import GlauberStats
from cacheplace.optimize.subproblem.column_pool import ColumnPools
from cacheplace.optimize.subproblem.recording import Nodes, Trees
from cacheplace.schema import Result
from cacheplace_worker.store import keys, serialization
from cacheplace_worker.store.serialization import dump_record, load_record
from cacheplace_worker.store.stored_names import OPTIONAL_FIELDS, Part, Total

DUMPS = [unfinished_jobs.COMMANDS, *(json.loads(file.read_text())["commands"] for file in stored_jobs.FILES)]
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
        elif key.startswith("cacheplace:") and kind in ("job", *Part):
            values[kind][key] = b"".join(words)
    return dict(values)


VALUES = values_by_kind()


def rewrite_blob(read, write, blob):
    blobs = {"old": blob}
    arrays = ArrayStore(blobs)
    write(arrays, "new", read(arrays, "old"))
    return blobs["new"]


def in_format(number, kind):
    return [text for text in VALUES[kind].values() if json.loads(text).get("format", 1) == number]


# For each kind of JSON: the function that reads it, the present format, and the documents that have it.
JSON_KINDS = {
    "job": (load_record, 1, in_format(1, "job")),
    "blob campaign": (solve_state.load_state, 2, in_format(2, "blob campaign")),
    "blob reply": (load_outcome, 2, in_format(2, "blob reply")),
}
# Format 1 also has each shard's data, first columns and tasks. They follow from the rest, and are not read.
UNREAD_KINDS = {"blob model", "blob opening", "blob order"}
# For each kind of archive, a function that reads one and writes it again.
ARCHIVE_KINDS = {
    "problem": lambda archive: pack(unpack(Problem, archive)),
    "duals": lambda archive: pack(unpack(DualValues, archive)),
    "blob objects": partial(rewrite_blob, ArrayStore.array, ArrayStore.put_array),
    "blob placement": partial(rewrite_blob, ArrayStore.array, ArrayStore.put_array),
    "blob lists": partial(rewrite_blob, ArrayStore.pools, ArrayStore.put_pools),
    "blob proof": partial(rewrite_blob, ArrayStore.lagrangian, ArrayStore.put_lagrangian),
    "blob fees": partial(rewrite_blob, ArrayStore.lagrangian, ArrayStore.put_lagrangian),
    "blob trees": partial(rewrite_blob, ArrayStore.lagrangian, ArrayStore.put_lagrangian),
}
# The mappings in stored JSON whose keys are data, and not the names of fields.
DATA_MAPPINGS = {"attempts", "prices", "load_prices", "link_prices"}


def decompress(archive):
    return zstandard.ZstdDecompressor().stream_reader(archive).read()


def mappings_in(document, path=()):
    """Yield the path and the fields of the document, and of each document that it nests."""
    yield path, document
    for name, value in list(document.items()):
        if isinstance(value, dict) and name not in DATA_MAPPINGS:
            yield from mappings_in(value, (*path, name))


def test_the_stores_hold_every_kind_of_value():
    assert VALUES.keys() == {*JSON_KINDS, *ARCHIVE_KINDS, *UNREAD_KINDS, "placement", "checkpoint", "proof"}
    lasting_kinds = set(blob_names.BlobKind) - {blob_names.BlobKind.MESSAGE}
    assert {f"blob {kind}" for kind in lasting_kinds} <= VALUES.keys()


def test_records_are_written_back_byte_for_byte():
    for key, text in VALUES["job"].items():
        assert dump_record(load_record(text)) == text, key


def test_a_leaders_state_is_written_back_byte_for_byte():
    for text in in_format(2, "blob campaign"):
        written = solve_state.dump_state(solve_state.load_state(text))
        assert text == (written if b'"trees"' in text else written.replace(b',"trees":null', b""))


def test_a_state_in_format_1_keeps_its_placement_its_bound_and_its_fees():
    old_states = [old for old in map(json.loads, in_format(1, "blob campaign")) if old["kind"] == "shards"]
    assert any(old["best_fees"] for old in old_states)
    for old in old_states:
        state = solve_state.load_state(json.dumps(old))
        shards = range(state.num_shards)
        assert [f"objects.0.{shard}" for shard in shards] == old["objects"]
        placement, fees = state.latest.placement, state.snapshot.best_fees
        assert [f"placement.{placement}.{shard}" for shard in shards if placement] == old["best_placement"]
        assert [f"proof.{fees}.{shard}" for shard in shards if fees] == old["best_fees"]
        assert state.latest.lower_bound == old["proved"]


def test_a_chains_outcome_keeps_its_steps_and_its_reason_in_either_format():
    outcomes = [
        (text, stored) for text in VALUES["blob reply"].values() if (stored := json.loads(text))["tally"]
    ]
    assert {stored.get("format", 1) for _, stored in outcomes} == {1, 2}
    for text, stored in outcomes:
        outcome = load_outcome(text)
        assert (outcome.stats.steps, outcome.reason) == (stored["tally"]["steps"], stored["reason"])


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
        written = serialization.dump_result_parts(Outcome(result, duals, None))[Part.PLACEMENT]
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
    load, present_format, [text, *_] = JSON_KINDS[kind]
    with pytest.raises(CacheplaceError, match=f"has format 3, and this release reads {present_format}"):
        load(json.dumps(json.loads(text) | {"format": 3}))


@pytest.mark.parametrize("kind", ["job", "blob campaign"])
def test_json_with_a_missing_or_unknown_field_is_rejected_at_any_depth(kind):
    load, _, texts = JSON_KINDS[kind]
    tried = set()
    for document in map(json.loads, texts):
        for path, fields in mappings_in(document):
            if (shape := (path, *fields)) in tried:
                continue
            tried.add(shape)
            for name in fields.keys() - {*OPTIONAL_FIELDS, "trees"}:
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


@pytest.mark.parametrize("kind", ["problem", "duals", "blob lists", "blob proof"])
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
    **solve_state.STORED_NAMES,
    GlauberStats: blob_names.GLAUBER_STATS,
    Problem: {**PROBLEM, **LOAD_PROBLEM},
    ProblemData: {**PROBLEM_DATA, **LOAD_DATA},
    DualValues: {**DUAL_VALUES, **LOAD_DUALS},
    ColumnPools: blob_names.COLUMN_POOLS,
    Trees: blob_names.TREES,
    Nodes: blob_names.NODES,
    ObjectBounds: blob_names.OBJECT_BOUNDS,
    LagrangianBound: {**blob_names.LAGRANGIAN_ARRAYS, **blob_names.LAGRANGIAN_NOTES},
}
# These are stored apart from the rest of their class, or follow from it.
FIELDS_WITHOUT_A_NAME = {
    Result: {"placement"},
    Problem: {"data"},
    ProblemData: {"layout", "request_size"},
    LagrangianBound: {"object_bounds", "trees"},
    Trees: {"nodes"},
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
