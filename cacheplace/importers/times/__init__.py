"""Times as people write them, in tables, in logs and in options."""
