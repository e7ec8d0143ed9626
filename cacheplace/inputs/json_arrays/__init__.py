"""Decodes the tables of a JSON instance straight to arrays, without a Python object for each key.

This is only a faster way to the same problem. Text that it does not accept is decoded by `reading.decode`,
and so every fault in a document's syntax or schema is worded there.
"""
