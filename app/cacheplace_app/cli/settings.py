"""The flags that the commands share, and the way from flags to `ServiceSettings`."""

from typing import Annotated, Any

import typer

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.inputs.reading import parse
from cacheplace_app.api.settings import ServiceSettings
from cacheplace_worker.environment import variable


def setting(name: str, metavar: str, default: str | None = None) -> Any:
    """Return the flag of a setting, with the setting's own description and default."""
    field = ServiceSettings.model_fields[name]
    shown = default or (field.default is not None and str(field.default))
    return typer.Option(metavar=metavar, help=field.description, show_default=shown)


Threads = Annotated[int | None, setting("threads", "N")]
RedisUrl = Annotated[str | None, setting("redis_url", "URL")]
DataDir = Annotated[str | None, setting("data_dir", "FOLDER", "~/.local/share/cacheplace")]


def flag(name: str) -> str:
    """Return the flag that stands for a setting or an option."""
    return "--" + name.replace("_", "-")


def typed(context: typer.Context, name: str) -> bool:
    """Return whether this flag is on the command line, and not only in the environment."""
    return getattr(context.get_parameter_source(name), "name", "") == "COMMANDLINE"


def read_settings(**flags: object) -> ServiceSettings:
    """Return the settings from these flags and then the environment. A fault names its flag or variable."""
    given = {name: value for name, value in flags.items() if value is not None}

    def source(name: str) -> str:
        return flag(name) if name in given else variable(name)

    try:
        settings = parse(ServiceSettings, given)
    except InvalidInputError as error:
        raise InvalidInputError(Fault(source(name), cause) for name, cause in error.faults) from None
    if not settings.redis_url:
        try:
            settings.data_dir.expanduser()
        except RuntimeError:
            cause = f"must name another folder than {settings.data_dir}, since there is no such home folder"
            raise InvalidInputError([Fault(source("data_dir"), cause)]) from None
    return settings
