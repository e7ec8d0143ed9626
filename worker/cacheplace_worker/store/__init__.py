"""The job store, which is the only code that calls Redis."""
