"""Benders decomposition over snapshots. `algorithm.py` is the place to start."""
