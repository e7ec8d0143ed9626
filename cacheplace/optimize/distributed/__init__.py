"""One solve, divided into rounds of independent tasks that any worker can run.

    split → (tasks → run_task for each → advance) until there is a reason to stop → merge

A round's tasks and results are small messages. Large arrays stay in an `ArrayStore`, where each shard finds
its own. Nothing here knows of queues or processes.
"""
