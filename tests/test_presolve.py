"""What is done to an LP before PIQP sees it, against the simplex method or a solution by hand."""

import numpy as np
import pytest
from scipy import sparse

from coplan.solve.dense import with_dense_marked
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


def test_a_long_column_and_a_long_row_are_marked_as_dense_and_keep_their_solution():
    # In each of 400 hours, a plant of the size that is built or imports serve 1 MW. The plant makes 100 MWh at most.
    hours = sparse.eye_array(400)
    blocks = [[None, hours, hours], [-np.ones((400, 1)), hours, None], [None, np.ones((1, 400)), None]]
    limits = [1] * 400 + [-np.inf] * 401, [1] * 400 + [0] * 400 + [100]
    matrix = lp(sparse.block_array(blocks).toarray(), *limits, [40] + [1] * 400 + [5] * 400, [0] * 801, [np.inf] * 801)
    marked = with_dense_marked(matrix).rows
    dense = 10 * np.sqrt(sum(marked.shape))
    assert np.diff(marked.indptr)[800] > dense and np.bincount(marked.indices)[0] > dense
    values, duals = _solve(matrix)
    assert values[0] == pytest.approx(0.25, rel=1e-5) and duals[800] == pytest.approx(-3.9, rel=1e-5)
