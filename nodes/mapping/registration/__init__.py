"""Give images their poses: the first pair, later images, and their cameras."""
