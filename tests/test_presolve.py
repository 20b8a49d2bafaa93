"""Rows that leave their columns no choice, against the simplex method on the LP as it was."""

import numpy as np
import pytest
from scipy import sparse

from coplan.solve.highs import Highs
from coplan.solve.interior import _solve, is_optimal
from coplan.solve.matrix import Matrix
from coplan.solve.presolve import Presolved


def lp(rows, row_low, row_high, cost, low, high):
    arrays = (np.array(each, dtype=float) for each in (row_low, row_high, cost, low, high))
    return Matrix(sparse.csr_array(np.array(rows, dtype=float)), *arrays, np.zeros(len(cost), dtype=bool))


def simplex(matrix):
    highs = Highs(matrix)
    assert highs.run()
    return highs.primal_and_dual


def test_a_line_that_is_not_built_is_worth_the_price_difference_across_it():
    # Imports at 10 and a local plant at 50 serve 1 MW. The flow is at most a magnitude, which equals the capacity of 0.
    rows = [[1, 0, 1], [1, -1, 0], [0, 1, 0]]
    matrix = lp(rows, [1, -np.inf, 0], [1, 0, 0], [10, 0, 50], [0, -np.inf, 0], [np.inf] * 3)
    values, duals = _solve(matrix)
    assert values == pytest.approx([0, 0, 1]) and duals == pytest.approx([50, -40, -40])


def test_random_lps_keep_their_optimum_and_get_optimal_duals():
    fixed = 0
    for seed in range(200):
        dice = np.random.default_rng(seed)
        rows = dice.integers(-2, 3, (8, 10)) * (dice.random((8, 10)) < 0.25)
        point = dice.choice([0, 0, 1, 2, 2], 10)
        below, above = dice.choice([0, 0, 1, np.inf], (2, 8))
        matrix = lp(rows, rows @ point - below, rows @ point + above, dice.normal(size=10), [0] * 10, [2] * 10)
        presolved = Presolved(matrix)
        values, duals = simplex(presolved.matrix)
        # Rows with no free column are not passed on, and so come back with no dual.
        duals = duals * (abs(rows) @ (presolved.matrix.low < presolved.matrix.high) > 0)
        assert matrix.cost @ values == pytest.approx(matrix.cost @ simplex(matrix)[0], abs=1e-9), seed
        assert is_optimal(matrix, values, presolved.duals(duals)), seed
        fixed += (presolved.matrix.low == presolved.matrix.high).sum()
    assert fixed > 400
