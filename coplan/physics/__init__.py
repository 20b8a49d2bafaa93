"""The exact nonlinear operating problem, written apart from the linear model so that each checks the other."""
