"""`python -m app.cli`, another way to run the `cacheplace` command.

This folder must have no `__init__.py`. As part of a namespace package it hides nobody's own `app`.
"""

from cacheplace_app.cli import main

if __name__ == "__main__":
    main()
