"""A compiled simulator of a network of caches, which plays a trace request by request."""
