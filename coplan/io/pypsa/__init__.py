"""PyPSA networks, as its optimiser sees them. `read.py` and `write.py` are the places to start."""
