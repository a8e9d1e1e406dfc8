"""The reconstruction as a struct of arrays, the operations on it, and the record of what they change."""
