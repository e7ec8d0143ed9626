"""One solve, divided into rounds of independent tasks that any worker can run."""
