"""One instance with every rule, as JSON and as arrays, and ways to write the arrays to a file."""

import io
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np

DOCUMENT = {
    "caches": [
        {"id": "ams", "capacity": 5, "storage_cost": 0.1, "fill_cost": 0.25, "fill_budget": 4},
        {"id": "東京", "capacity": 3},
    ],
    "clients": [{"id": "eu", "origin_cost": 20}, {"id": "jp", "origin_cost": 30}, {"id": "lab"}],
    "objects": [{"id": "a", "size": 2}, {"id": "b", "min_copies": 2}, {"id": "c", "size": 1.5}, {"id": "d"}],
    "access_cost": [[1, 9], [None, 2], [0, None]],
    "demand": {"eu": {"a": 7, "c": 0.3, "d": 0}, "jp": {"a": 4, "b": 6}, "lab": {"c": 1}},
    "placement_cost": {"東京": {"a": 3}, "ams": {"d": 0.5, "a": 1}},
    "current": {"ams": ["a", "old", "a"], "東京": ["older", "old"]},
    "pinned": {"ams": ["d"]},
    "forbidden": {"東京": ["c"]},
}
ARRAYS = {
    "cache_ids": ["ams", "東京"],
    "client_ids": ["eu", "jp", "lab"],
    "object_ids": ["a", "b", "c", "d"],
    "retired_ids": ["old", "older"],
    "capacity": [5, 3],
    "storage_cost": [0.1, 0],
    "fill_cost": [0.25, 0],
    "fill_budget": [4, np.inf],
    "origin_cost": [20, 30, np.inf],
    "size": [2, 1, 1.5, 1],
    "min_copies": [0, 2, 0, 0],
    "access_cost": [[1, 9], [np.inf, 2], [0, np.inf]],
    "demand_client": [2, 1, 0, 0, 1, 0],
    "demand_object": [2, 0, 3, 0, 1, 2],
    "demand": [1, 4, 0, 7, 6, 0.3],
    "placement_cost_cache": [1, 0, 0],
    "placement_cost_object": [0, 3, 0],
    "placement_cost": [3, 0.5, 1],
    "current": [[0, 0], [0, 4], [1, 5], [1, 4], [0, 0]],
    "pinned": [[0, 3]],
    "forbidden": [[1, 2]],
}


def npz(arrays, members=None):
    """Return what `np.savez_compressed` writes, with these further members added."""
    np.savez_compressed(file := io.BytesIO(), **{name: a for name, a in arrays.items() if a is not None})
    with ZipFile(file, "a", ZIP_DEFLATED) as archive:
        for name, data in (members or {}).items():
            archive.writestr(name, data)
    return file.getvalue()


def header_alone(shape):
    """Return a `.npy` file that claims this shape and holds no data."""
    description = {"shape": shape, "descr": "<f8", "fortran_order": False}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), description)
    return file.getvalue()
