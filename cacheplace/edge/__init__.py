"""Puts one cache's part of a plan on a running nginx. See docs/guides/running-on-nginx.md."""
