"""The step of the level method: the point nearest to a centre at which the cuts promise a given cost."""

import numpy as np
import piqp
from scipy import sparse

from coplan.solve.benders.master import Master
from coplan.solve.interior import run_piqp
from coplan.solve.matrix import Matrix

_MATERIAL = 0.1
"""No column's scale is worth more than this share of the cost."""
_MEMORY = 0.8


class Projection:
    """Distance is measured in money: each column counts by its slope, and by how far it can move."""

    def __init__(self, first: Matrix, is_built: np.ndarray, is_budget: np.ndarray) -> None:
        self._is_built, self._is_budget = is_built, is_budget
        self._slopes, self._users = np.abs(first.cost), np.zeros(len(first.cost))
        # As the states of a seasonal store are. Those move together, so no one's slope says how far.
        self._is_tied = ((first.row_low == first.row_high) @ abs(first.rows) > 0) & ~is_built & ~is_budget

    def learn(self, slopes: np.ndarray) -> None:
        """Take in a trial's slopes, over subproblem and column. Two windows value the energy that passes between."""
        recent = np.maximum(np.abs(slopes).sum(axis=0) / 2, _MEMORY * self._slopes)
        self._slopes = np.where(self._is_built, self._slopes, recent)
        self._users = np.maximum(self._users, (slopes != 0).mean(axis=0))

    def scale(self, first: Matrix, size: float) -> np.ndarray:
        """How far each column has to move to matter, in a problem whose cost has that `size`."""
        worth = _MATERIAL * size * np.where(self._is_built, 1, self._users.clip(min=1e-3))
        return np.minimum(first.high - first.low, worth / np.maximum(self._slopes, 1e-12 * size)).clip(min=1e-12)

    def nearest(
        self, master: Master, centre: np.ndarray, level: float, size: float, rows: np.ndarray, limits: np.ndarray
    ) -> np.ndarray | None:
        """The first stage that is estimated at the `level` or less, with other `limits` on some of the `rows`."""
        lp, width, scale = master.highs.model, len(centre), self.scale(master.first, size)
        unit, (squares, cost) = np.ones(len(lp.cost)), np.zeros((2, len(lp.cost)))
        is_loose = self._is_tied | (~self._is_built & ~self._is_budget & (self._users == 0))
        scale[is_loose] = np.abs([centre, master.highs.primal_and_dual[0][:width]])[:, is_loose].max(initial=1.0)
        unit[:width] = np.where(master.first.low < master.first.high, scale, 1)
        slopes = np.where(self._is_budget | is_loose, 0, self._slopes)
        squares[:width] = np.maximum(slopes, 1e-6 * size / scale) / scale / master.unit
        cost[:width] = -squares[:width] * centre
        entries = sparse.vstack([lp.rows, sparse.csr_array(lp.cost[None])], format="csr") @ sparse.diags_array(unit)
        low, high = np.append(lp.row_low, -np.inf), np.append(lp.row_high, level / master.unit)
        low[rows], high[rows] = limits
        norm = np.ones(len(low))
        own = len(master.first.row_low)
        norm[:own] = 1 / np.ravel(abs(entries[:own]).max(axis=1).toarray()).clip(min=1e-9)
        entries = sparse.csr_array(sparse.diags_array(norm) @ entries)
        scaled = Matrix(entries, low * norm, high * norm, cost * unit, lp.low / unit, lp.high / unit, lp.integer)
        values, _, status = run_piqp(scaled, squares * unit**2, eps_abs=1e-6, max_iter=100)
        return (values * unit)[:width] if status == piqp.PIQP_SOLVED else None
