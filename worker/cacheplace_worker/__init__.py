"""Jobs: their store in Redis, the RQ workers that run them, and the embedded server."""
