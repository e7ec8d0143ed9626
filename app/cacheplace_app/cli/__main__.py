"""Runs the command as `python -m cacheplace_app.cli`."""

from cacheplace_app.cli import main

if __name__ == "__main__":
    main()
