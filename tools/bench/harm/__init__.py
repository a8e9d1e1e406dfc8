"""The benchmark of harm: how often each optional mechanism helps or harms variations of ordinary input."""
