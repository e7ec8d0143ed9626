"""One solve on several workers: as shards of the catalogue, or as independent Glauber chains.

With shards, a leader runs the auction's ordinary loop on a `ShardSet`. Each step goes as a command to the
followers that hold the other shards in memory, and only sums come back. Nothing here knows of queues or
processes.
"""
