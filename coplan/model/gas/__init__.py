"""The formulations of the gas network."""
