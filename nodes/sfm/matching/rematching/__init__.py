"""Re-matching: match unregistered images and separate models again, with more effort."""
