"""Tells arrays from documents."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeGuard

from cacheplace.schema import Instance

if TYPE_CHECKING:
    from cacheplace.inputs.npz.instance import ArrayInstance


def is_arrays(instance: object) -> TypeGuard["ArrayInstance"]:
    """Does not load NumPy for a program that only has documents."""
    if isinstance(instance, Instance | Mapping):
        return False
    from cacheplace.inputs.npz.instance import ArrayInstance

    return isinstance(instance, ArrayInstance)
