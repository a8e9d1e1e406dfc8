"""Incremental mapping: register images, triangulate, adjust and repair."""
