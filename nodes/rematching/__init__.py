"""Go back to what the mapper has left over, with more effort than a new image gets."""
