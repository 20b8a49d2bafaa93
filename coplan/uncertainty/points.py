"""Hong's two-point estimate method: two points for each uncertain input, with every other at its mean."""

import numpy as np


def two_points(skewness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Standard scores shaped (2m, m) and their weights, for m independent inputs.

    They match each input's first three moments, and so give the exact mean of any sum of cubics in single inputs.
    """
    count = len(skewness)
    root = np.sqrt(count + (skewness / 2) ** 2)
    above, below = skewness / 2 + root, skewness / 2 - root
    weights = np.concatenate([-below, above]) / np.tile(2 * count * root, 2)
    return np.vstack([np.diag(above), np.diag(below)]), weights
