"""The doors: the REST API and the command line."""
