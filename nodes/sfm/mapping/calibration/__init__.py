"""The one owner of which images share a camera, and of what may change in it."""
