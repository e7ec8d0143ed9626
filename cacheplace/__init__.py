"""Decide which objects go in which caches, with a proof of how good the plan is."""
