"""Large arrays of numbers as text for the page. `assets/data.js` unpacks them."""

import base64
import zlib
from typing import Any

import numpy as np

_MISSING = -(2**30)


def decimals_for(values: np.ndarray, digits: int = 4) -> int:
    """How many decimals give the largest of the values so many digits."""
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    return int(np.clip(digits - 1 - np.floor(np.log10(largest)), 0, 6)) if largest else 0


def packed(values: np.ndarray, decimals: int) -> dict[str, Any]:
    """Values rounded to so many decimals, in C order. They pack best if the last axis is time.

    Each is stored as its difference from the one before, with the sign in the lowest bit, and one byte of every value
    at a time. That leaves long runs of zeros for zlib.
    """
    known = np.isfinite(values).ravel()
    values = np.where(known, values.ravel(), 0.0)
    while np.abs(values).max(initial=0) * 10.0**decimals >= -_MISSING - 1:
        decimals -= 1
    steps: Any = np.diff(np.where(known, np.round(values * 10.0**decimals), _MISSING).astype(np.int64), prepend=0)
    planes = ((steps << 1) ^ (steps >> 63)).astype("<u4").view(np.uint8).reshape(-1, 4).T
    return {"decimals": decimals, "packed": base64.b64encode(zlib.compress(planes.tobytes())).decode()}
