"""Follow points from frame to frame of a video."""
