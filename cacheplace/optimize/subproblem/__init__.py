"""One object's subproblem at given prices, which is an uncapacitated facility-location problem.

`facility_location` builds it. `local_search` finds good sets of copies ("columns"), and `column_pool` keeps
them. `subgradient` gives a lower bound on its optimum. `root` starts a search `tree` with that bound, and
`branch_and_bound` tightens it.
"""
