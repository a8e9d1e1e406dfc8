"""Tie a model to positions in the world: their noise, the false ones among them, and the transform."""
