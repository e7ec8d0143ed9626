"""The `exact` method. `method.py` has its main loop."""
