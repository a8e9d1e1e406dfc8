"""Find where a photo was taken in a map, and leave the map unchanged."""
