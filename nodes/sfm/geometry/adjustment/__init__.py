"""Bundle adjustment, and the pose graph."""
