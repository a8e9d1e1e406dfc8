"""Shortlists of near descriptors, found by their short codes. Each kind of processor has a file, and all agree."""
