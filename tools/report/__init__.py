"""One self-contained page about a map, to send to a colleague."""
