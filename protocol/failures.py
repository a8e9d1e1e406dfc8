"""The words by which a log shows that a step failed."""

SURVIVED = "step failed, and the map goes on without it"  # after the step's name
