"""Benchmarks: `python -m covimap.tools.bench --help`."""
