"""Local features: their extractors, and the removal of those that are fixed to the camera."""
