"""Find and mend disagreements: loops, false links and separate models."""
