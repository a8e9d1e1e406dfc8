"""Accept, check and de-duplicate images."""
