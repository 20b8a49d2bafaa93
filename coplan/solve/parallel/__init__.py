"""Solving many subproblems at once: on threads, on processes, or on a Dask cluster."""
