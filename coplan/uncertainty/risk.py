"""Conditional value at risk, as a change of probabilities."""

import numpy as np


def tail_probability(costs: np.ndarray, probability: np.ndarray, level: float) -> np.ndarray:
    """The probabilities under which the mean of `costs` is their CVaR: that of the costliest 1 - `level`."""
    order = np.argsort(-costs, kind="stable")
    tail = np.empty(len(costs))
    tail[order] = np.diff(np.cumsum(probability[order]).clip(max=1 - level), prepend=0) / (1 - level)
    return tail
