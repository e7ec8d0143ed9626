"""The files that operators have, tables and logs, on their way to an `Instance`."""
