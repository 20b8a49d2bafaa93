"""One `Study`, and the loop that runs it: build, solve, screen outages, check under exact physics, repair."""
