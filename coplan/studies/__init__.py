"""The public studies and questions: short recipes over `planning`."""
