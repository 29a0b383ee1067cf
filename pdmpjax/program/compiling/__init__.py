"""From traced functions to executables, and the cache that holds them."""
