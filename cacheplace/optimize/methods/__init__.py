"""The methods. Each is a generator that offers placements and bounds to `context.incumbent`.

It yields after every step, so that the caller can report progress or close it. A step returns soon after
`context.stop.flag` is set, with whatever it has. A method that has nothing more to try returns.
"""
