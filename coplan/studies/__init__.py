"""Studies: short recipes over the model and the solver, and their results."""
