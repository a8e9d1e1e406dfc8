"""The process that keeps the verdict of a running service up to date."""
