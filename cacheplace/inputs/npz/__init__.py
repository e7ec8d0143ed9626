"""Instances as NumPy arrays, in memory and in `.npz` files."""

MEDIA_TYPE = "application/x-npz"
# The archive of a request may hold these members beside the arrays of its instance.
OPTIONS, PLACEMENT = "options.json", "placement.json"
