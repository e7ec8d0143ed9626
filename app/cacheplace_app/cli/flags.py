"""Groups of flags that several commands share."""

from collections.abc import Callable, Mapping
from functools import wraps
from inspect import Parameter, Signature, signature
from typing import Any

Flags = Mapping[str, Any]
"""A command's flags by name, as in `context.params`."""
Command = Callable[..., None]


def with_flags(*groups: type) -> Callable[[Command], Command]:
    """Give a command the fields of these dataclasses as further flags, which it finds in `context.params`.

    typer reads a command's flags from its signature, and has no groups of its own.
    """

    def decorate(command: Command) -> Command:
        own = signature(command).parameters
        parameters = dict(own)
        for group in groups:
            for name, parameter in signature(group).parameters.items():
                parameters.setdefault(name, parameter.replace(kind=Parameter.KEYWORD_ONLY))

        @wraps(command)
        def run(**flags: Any) -> None:
            command(**{name: flags[name] for name in own})

        run.__signature__ = Signature(list(parameters.values()))  # type: ignore[attr-defined]
        return run

    return decorate
