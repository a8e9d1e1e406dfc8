"""One module per global descriptor, each with a function `create` (see `describer.Describer`)."""
