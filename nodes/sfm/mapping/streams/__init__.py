"""Frames of streams: their tracked points, their poses, and retiring those that add nothing."""
