"""The `glauber` method. `method.py` has its main loop."""
