"""The linopy model of a case. Nothing here solves it."""
