"""Re-matching: match unregistered images, smaller models and weak pairs again, with more effort."""
