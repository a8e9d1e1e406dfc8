"""Scenes with known truth: rendered images, or bare features."""
