"""Read a map without its lock."""
