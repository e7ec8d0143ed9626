"""One object at given prices: a facility-location problem, which solvers search and bounds prove."""
