"""Local features, through a pool of workers."""
