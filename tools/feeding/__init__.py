"""Feed a service from the command line."""
