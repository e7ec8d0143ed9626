"""Everything that searches for a placement or a lower bound. `driver.py` is the entry point."""
