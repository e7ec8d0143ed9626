"""A peer as a process: the state machine of `cacheplace.peers`, with a clock and HTTP around it."""
