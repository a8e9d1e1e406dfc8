"""The map as a struct of arrays, and the operations on its tracks."""
