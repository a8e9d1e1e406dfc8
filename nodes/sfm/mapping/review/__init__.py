"""The second opinion: solve part of a model afresh, and take the better solution."""
