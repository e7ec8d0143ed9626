"""The flags that the commands share, and the way from flags to `Settings`."""

from typing import Annotated, Any

import typer

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.inputs.limits import variable
from cacheplace.inputs.reading import parse
from cacheplace_worker.settings import Settings


def setting(name: str, metavar: str, default: str | None = None) -> Any:
    """The flag of a setting, with the setting's own description and default."""
    field = Settings.model_fields[name]
    shown = default or (field.default is not None and str(field.default))
    return typer.Option(metavar=metavar, help=field.description, show_default=shown)


Threads = Annotated[int | None, setting("threads", "N")]
RedisUrl = Annotated[str | None, setting("redis_url", "URL")]
DataDir = Annotated[str | None, setting("data_dir", "FOLDER", "~/.local/share/cacheplace")]


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def typed(context: typer.Context, name: str) -> bool:
    """Whether this flag is on the command line, and not only in the environment."""
    return getattr(context.get_parameter_source(name), "name", "") == "COMMANDLINE"


def read_settings(**flags: object) -> Settings:
    """The flags that were given, over the environment. A fault names its flag or variable."""
    given = {name: value for name, value in flags.items() if value is not None}

    def source(name: str) -> str:
        return flag(name) if name in given else variable(name)

    try:
        return parse(Settings, given)
    except InvalidInputError as error:
        raise InvalidInputError(Fault(source(name), cause) for name, cause in error.faults) from None
