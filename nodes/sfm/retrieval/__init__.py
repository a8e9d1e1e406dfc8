"""Image retrieval: global descriptors, and the search for the nearest images."""
