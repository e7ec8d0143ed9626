"""docs/reference/python.md against the code."""

import inspect
import re
from importlib import import_module
from pathlib import Path
from typing import get_args, get_origin, get_type_hints

import pytest
from pydantic import BaseModel

import cacheplace

PAGE = (Path(__file__).parents[2] / "docs/reference/python.md").read_text(encoding="utf-8")
# The names in the first column of each module's table, which comes before any subheading.
LISTED = {
    module: re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| (.*?) \|", section, re.MULTILINE)))
    for module, section in re.findall(r"^## `(.*?)`(.*?)(?=^##|\Z)", PAGE, re.MULTILINE | re.DOTALL)
}
# What the client imports only for type checkers.
DEFERRED = {"Array": object, "ArrayInstance": cacheplace.ArrayInstance, "Instance": cacheplace.Instance}


def handed_out(thing):
    """The annotations of what a function returns, or of a class's public fields, methods and properties."""
    if inspect.isfunction(thing):
        yield get_type_hints(thing, localns=DEFERRED).get("return")
        return
    if issubclass(thing, BaseModel):
        yield from (field.annotation for field in thing.model_fields.values())
    else:
        yield from (hint for name, hint in get_type_hints(thing).items() if name[0] != "_")
    for name, member in vars(thing).items():
        function = getattr(member, "fget", getattr(member, "__func__", member))
        if inspect.isfunction(function) and function.__module__ == thing.__module__ and name[0] != "_":
            yield from handed_out(function)


def our_classes(annotation):
    if get_origin(annotation):
        return set().union(*map(our_classes, get_args(annotation)))
    return {annotation} if inspect.isclass(annotation) and "cacheplace" in annotation.__module__ else set()


@pytest.mark.parametrize(
    "module", ["cacheplace", "cacheplace.client", "cacheplace.reports", "cacheplace.schema"]
)
def test_the_page_lists_what_a_public_module_exports(module):
    assert sorted(LISTED[module]) == sorted(import_module(module).__all__)


def test_every_type_that_a_public_name_hands_out_is_public():
    public = {getattr(import_module(module), name) for module, names in LISTED.items() for name in names}
    reached = {kind for thing in public for hint in handed_out(thing) for kind in our_classes(hint)}
    assert {cacheplace.LogCounts, cacheplace.Solution, cacheplace.Player} < reached
    assert reached - public == set()
