"""The routes. Their docstrings are their descriptions in the OpenAPI document."""
