"""The problem as arrays, and how a placement of it is measured and stored."""
