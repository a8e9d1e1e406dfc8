"""Bundle adjustment: its solvers, and the choice of what they move."""
