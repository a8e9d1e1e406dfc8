"""Files that say where photos, videos and ground control are. People type and save many of them."""
