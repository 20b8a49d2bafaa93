"""Benders decomposition over thousands of Monte Carlo draws, without a model that holds them all."""
