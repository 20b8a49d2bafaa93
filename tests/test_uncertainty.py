import numpy as np
import pytest
from cases import random_case, table
from scipy import optimize, stats
from scipy.spatial.distance import cdist

from coplan.uncertainty import reduction, sampling
from coplan.uncertainty.scenarios import make_scenarios


def cloud(seed, size=14):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(size, 3)), rng.dirichlet(np.ones(size))


def distance(points, weights, kept):
    return weights @ cdist(points, points[list(kept)]).min(axis=1)


@pytest.mark.parametrize("seed", range(5))
def test_reduction_matches_brute_force(seed):
    points, weights = cloud(seed)
    added, left = [], set(range(14))
    for _ in range(5):
        added.append(min(left - set(added), key=lambda n: distance(points, weights, [*added, n])))
    while len(left) > 5:
        left.remove(min(left, key=lambda n: distance(points, weights, left - {n})))
    # Two draws that are each other's nearest can tie, so the distances are compared, not the choices.
    assert reduction.forward(points, weights, 5).distance == pytest.approx(distance(points, weights, added))
    assert set(reduction.backward(points, weights, 5).kept) == left


@pytest.mark.parametrize("method", [reduction.forward, reduction.backward])
def test_the_distance_is_the_optimal_transport(method):
    points, weights = cloud(7)
    chosen = method(points, weights, 4)
    rows = np.vstack([np.kron(np.eye(14), np.ones(4)), np.kron(np.ones(14), np.eye(4))])
    moved = optimize.linprog(
        cdist(points, points[chosen.kept]).ravel(), A_eq=rows, b_eq=[*weights, *chosen.probability]
    )
    assert chosen.distance == pytest.approx(moved.fun)


def test_kmeans_keeps_the_mean():
    points, weights = cloud(1, 60)
    chosen = reduction.kmeans(points, weights, 4, seed=0)
    assert chosen.probability @ reduction.cluster_means(points, weights, chosen.owner) == pytest.approx(
        weights @ points
    )


def test_loads_have_their_moments_and_density():
    factors, log_density = sampling.normal_factors(np.random.default_rng(0), 40_000, 3, 0.1, 0.4)
    covariance = 0.01 * (0.4 + 0.6 * np.eye(3))
    assert factors.mean(axis=0) == pytest.approx(1, abs=2e-3)
    assert np.cov(factors.T) == pytest.approx(covariance, abs=3e-4)
    assert np.ptp(log_density - stats.multivariate_normal(np.ones(3), covariance).logpdf(factors)) < 1e-8


def test_wind_is_weibull_and_capped():
    low, _ = sampling.weibull_availability(np.random.default_rng(0), 40_000, 1, 0.3, 0.4)
    assert (low.mean(), low.std()) == pytest.approx((0.3, 0.12), abs=2e-3)
    assert sampling.weibull_availability(np.random.default_rng(0), 1000, 1, 0.9, 0.3)[0].max() == 1


@pytest.mark.parametrize("options", [{}, {"reduction": "backward"}, {"reduction": "kmeans"}, {"weighting": "density"}])
def test_scenarios_are_seeded(options):
    case = random_case(0).replace(uncertainty=options)
    assert make_scenarios(case).identical(make_scenarios(case))
    assert not make_scenarios(case).equals(make_scenarios(case, seed=9))
    assert make_scenarios(case).probability.sum() == pytest.approx(1)


def test_one_scenario_is_the_mean():
    mean = make_scenarios(random_case(0), 1)
    assert (mean.load_factor == 1).all()
    assert mean.generator_factor.squeeze().values.tolist() == [1, 1, 0.6]


def test_own_scenarios_replace_sampling():
    own = table("name probability power wind loads:Dc", ["cold", 0.25, 1.2, 0.1, None], ["mild", 0.75, 0.9, None, 2])
    scenarios = make_scenarios(random_case(0).replace(scenarios=own))
    assert scenarios.load_factor.values.tolist() == [[1.2, 1.2], [0.9, 2]]
    assert scenarios.generator_factor.sel(generator="wind").values.tolist() == [0.1, 0.6]


def test_the_cost_reduction_ignores_rounding_noise():
    costs, weights = np.random.default_rng(1).uniform(1e8, 2e8, 25), np.full(25, 0.04)
    noise = 1 + 1e-15 * np.random.default_rng(2).normal(size=(20, 25))
    assert len({tuple(reduction.costliest(costs * each, weights, 3).kept) for each in noise}) == 1


@pytest.mark.parametrize("method", [reduction.forward, reduction.backward])
def test_draws_that_tie_are_chosen_alike_in_any_unit(method):
    points, weights = np.random.default_rng(3).uniform(size=(12, 1)), np.full(12, 1 / 12)
    assert len({tuple(method(points * unit, weights, 2).kept) for unit in np.linspace(1, 9, 40)}) == 1
