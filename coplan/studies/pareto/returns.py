"""What a new line earns under MW-mile pricing, and whether that attracts private money."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize


@dataclass(frozen=True)
class Terms:
    """Each year a line earns `alpha` × its cost × its use. It must repay its cost less a share of `salvage`."""

    alpha: float
    salvage: float
    min_return: float

    def _surplus(self, use: np.ndarray, rate: float) -> np.ndarray:
        """Discounted income less net cost, for a cost of 1. `use` is over (year, line); income ends each year."""
        return self.alpha * (1 + rate) ** -np.arange(1.0, len(use) + 1) @ use - (1 - self.salvage)

    def attractive(self, use: np.ndarray) -> np.ndarray:
        """Whether each line's rate of return reaches `min_return`."""
        return self._surplus(use, self.min_return) >= 0

    def pays_back(self, use: np.ndarray) -> np.ndarray:
        """Whether each line's income, undiscounted, ever covers its net cost."""
        return self._surplus(use, 0.0) >= 0

    def rate_of_return(self, use: np.ndarray) -> np.ndarray:
        """Each line's internal rate of return; NaN for one that never pays back."""
        highest = self.alpha * use.max(initial=0) / (1 - self.salvage) + 1
        return np.array(
            [
                optimize.brentq(lambda rate, usage=usage: self._surplus(usage, rate), 0, highest) if pays else np.nan
                for usage, pays in zip(use.T, self.pays_back(use), strict=True)
            ]
        )
