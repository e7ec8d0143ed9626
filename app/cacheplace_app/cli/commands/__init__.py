"""The subcommands. The docstring of each command's function is its help text."""
