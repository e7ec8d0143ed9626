"""The names of the environment variables that configure the service and the command."""

VARIABLE_PREFIX = "CACHEPLACE_"


def variable(setting: str) -> str:
    """Return the name of a setting's environment variable."""
    return VARIABLE_PREFIX + setting.upper()
