"""Demand over time: a trace divided into windows, and the forecast for the next window."""
