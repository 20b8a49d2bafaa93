"""Solving a linopy model, whole or in subproblems. This package knows labels and matrices, nothing of networks."""
