"""Checks an instance, given as JSON or as arrays, and converts it to a `Problem`.

`reading` validates a document against its schema, and `building` makes the arrays and runs the other checks.
Bad input raises `InvalidInputError`, whose faults name the place and the cause.
"""
