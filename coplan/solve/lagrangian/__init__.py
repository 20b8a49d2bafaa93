"""Lagrangian decomposition of a maintenance schedule. `algorithm.py` is the place to start."""
