"""The incremental mapper."""
