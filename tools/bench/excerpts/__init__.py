"""Hundreds of short cuts from the sets with truth, to count how often a start goes wrong."""
