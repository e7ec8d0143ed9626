"""The page that `cacheplace replay --report` writes: one HTML file, with no script and no other resource."""
