"""Tells an `ArrayInstance` from a document, without loading NumPy for a program that has only documents."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeGuard

from cacheplace.schema import Instance

if TYPE_CHECKING:
    from cacheplace.inputs.npz.instance import ArrayInstance


def is_array_instance(instance: object) -> TypeGuard["ArrayInstance"]:
    """Return whether this is an `ArrayInstance`."""
    if isinstance(instance, Instance | Mapping):
        return False
    from cacheplace.inputs.npz.instance import ArrayInstance

    return isinstance(instance, ArrayInstance)
