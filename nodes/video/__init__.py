"""Open and decode video files, devices and network streams."""
