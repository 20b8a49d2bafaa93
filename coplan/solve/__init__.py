"""Solving a linopy model, whole or in blocks. This package knows labels and matrices, nothing of networks."""
