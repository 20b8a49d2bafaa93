"""Monte Carlo draws of load factors and wind availability. Each function returns draws with their log density."""

import numpy as np
from scipy import optimize, special

_NEARLY_CERTAIN = 1e-5


def normal_factors(
    rng: np.random.Generator, samples: int, loads: int, std: float, correlation: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Factors of mean 1, shaped (samples, loads), with `correlation` between any two. None is below 0."""
    common = rng.standard_normal((samples, 1))
    independent = rng.standard_normal((loads, samples)).T
    scores = np.sqrt(correlation) * common + np.sqrt(1 - correlation) * independent
    log_density = np.zeros(samples)
    if std and loads:
        # An equicorrelated normal has two variances: along the mean of the scores, and across it.
        mean = scores.mean(axis=1, keepdims=True)
        log_density -= 0.5 * loads * mean[:, 0] ** 2 / (1 + (loads - 1) * correlation)
        if correlation < 1:
            log_density -= 0.5 * ((scores - mean) ** 2).sum(axis=1) / (1 - correlation)
    return np.maximum(1 + std * scores, 0.0), log_density


def weibull_availability(
    rng: np.random.Generator, samples: int, farms: int, mean: float, std: float
) -> tuple[np.ndarray, np.ndarray]:
    """Availability shaped (samples, farms): Weibull with deviation `std` × `mean`, then capped at 1."""
    if std < _NEARLY_CERTAIN:
        return np.full((samples, farms), mean), np.zeros(samples)
    shape = weibull_shape(std)
    unit = rng.weibull(shape, (farms, samples)).T
    log_density = (special.xlogy(shape - 1, unit) - unit**shape).sum(axis=1)
    return np.minimum(unit * mean / special.gamma(1 + 1 / shape), 1.0), log_density


def weibull_shape(variation: float) -> float:
    """The shape of a Weibull distribution whose standard deviation is `variation` times its mean."""

    def excess(shape: float) -> float:
        return special.gammaln(1 + 2 / shape) - 2 * special.gammaln(1 + 1 / shape) - np.log1p(variation**2)

    return optimize.brentq(excess, 0.1, 1e7)


def weibull_skewness(variation: float) -> float:
    """The skewness of a Weibull distribution whose standard deviation is `variation` times its mean."""
    variation = max(variation, 1e-3)
    shape = weibull_shape(variation)
    third = np.exp(special.gammaln(1 + 3 / shape) - 3 * special.gammaln(1 + 1 / shape))
    return (third - 3 * variation**2 - 1) / variation**3
