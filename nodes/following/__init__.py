"""One process for each stream that is posed in the map and not added to it."""
