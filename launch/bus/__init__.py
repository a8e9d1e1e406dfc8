"""The public message bus: frames in, poses out."""
