"""Benchmarks: `python -m covimap.tools.bench --help`."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as in a node, whose algorithms are replayed here
