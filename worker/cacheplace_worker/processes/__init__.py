"""Supervision of child processes, the embedded Valkey among them."""
