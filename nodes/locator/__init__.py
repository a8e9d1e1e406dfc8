"""The process that localises photos for a running service."""
