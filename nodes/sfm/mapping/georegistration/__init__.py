"""Georegister models, and turn their images' positions into priors for bundle adjustment."""
