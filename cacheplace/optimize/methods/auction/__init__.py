"""The `auction` method. `method.py` has its main loop."""
