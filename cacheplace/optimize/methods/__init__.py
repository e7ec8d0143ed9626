"""The methods. Each is a generator that offers placements and bounds to `run.best`.

It yields after every step, so that the caller can report progress or close it. A step returns soon after
`run.stop.flag` is set, with whatever it has. A method that has nothing more to try returns.
"""
