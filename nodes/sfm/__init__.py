"""Structure from motion as a library. Nothing here opens a socket or a store, or is a process of the service."""
