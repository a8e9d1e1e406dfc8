"""Repairs, each of which proposes edits of the map, and the one path that every edit takes."""
