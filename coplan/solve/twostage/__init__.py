"""A model as a two-stage program: a first stage, and one LP subproblem for each snapshot."""
