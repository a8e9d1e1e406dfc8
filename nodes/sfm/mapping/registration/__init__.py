"""Give images their poses: the initial pair, and later images."""
