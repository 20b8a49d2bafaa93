"""The formulations of the power network."""
