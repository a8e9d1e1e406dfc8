"""Whether a stored map can be believed: a verdict on each model, with findings."""
