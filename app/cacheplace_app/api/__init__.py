"""The REST API. A request goes from `routes/` through `service.py` to the job store. Nothing here solves."""
