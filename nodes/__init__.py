"""One package per node of the graph."""
