"""What the evidence says of a model: the measures that the mapper's repairs and the verdict share."""
