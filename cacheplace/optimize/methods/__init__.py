"""The methods. Each is a generator that offers placements and bounds to `context.incumbent`.

It yields after every step, as `state/steps.py` describes. A step returns soon after `context.halt` is set,
with whatever it has. A method that has nothing more to try returns.
"""
