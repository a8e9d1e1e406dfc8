"""Feature matching, geometric verification, and the choice of pairs by covisibility."""
