"""Benders decomposition over windows of time, each built and solved by a worker."""
