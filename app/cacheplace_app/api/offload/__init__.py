"""CPU-bound work, kept off the event loop."""
