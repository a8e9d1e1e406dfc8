"""What the page draws of a map."""
