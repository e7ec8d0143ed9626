"""The cheapest routing of a placement within the load limits. The solver and the reports both use it."""
