"""Tiny random cases, and what must hold on each of them. `python -m tests.crosscheck --help` runs them."""
