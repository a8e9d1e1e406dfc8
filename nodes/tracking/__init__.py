"""One process per stream: decode, follow points from frame to frame, choose the frames to describe."""
