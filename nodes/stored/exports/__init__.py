"""Write a map's models for other tools."""
