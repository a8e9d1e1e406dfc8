"""Check a map and back it up."""
