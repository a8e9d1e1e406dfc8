"""Georegistration: the noise of positions, the outliers among them, and the transform from a model to the world."""
