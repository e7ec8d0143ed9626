"""Caches that plan among themselves, with no coordinator. See docs/guides/peers.md."""
