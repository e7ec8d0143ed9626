"""Instances as NumPy arrays, in memory and in `.npz` files."""

MEDIA_TYPE = "application/x-npz"
# What a request holds beside its instance.
OPTIONS, PLACEMENT = "options.json", "placement.json"
