"""The client's side of a feed: find the files, and hand them to a service."""
