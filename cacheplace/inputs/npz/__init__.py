"""Instances as NumPy arrays, in memory and in `.npz` files."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeGuard

from cacheplace.schema import Instance

if TYPE_CHECKING:
    from cacheplace.inputs.npz.instance import ArrayInstance

MEDIA_TYPE = "application/x-npz"
ZIP_MAGIC = b"PK\x03\x04"
# What a request holds beside its instance.
OPTIONS, PLACEMENT = "options.json", "placement.json"


def is_arrays(instance: object) -> TypeGuard["ArrayInstance"]:
    """Does not load NumPy for a program that only has documents."""
    if isinstance(instance, Instance | Mapping):
        return False
    from cacheplace.inputs.npz.instance import ArrayInstance

    return isinstance(instance, ArrayInstance)
