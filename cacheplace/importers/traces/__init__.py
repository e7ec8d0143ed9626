"""Traces, read from tables and from access logs as batches of requests."""
