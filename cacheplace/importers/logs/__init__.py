"""Demand and object sizes, counted from the access logs of a CDN."""
