"""Find how a model's data depend on the draw, from a model of a few chosen scenarios.

Factors that never meet in one row, such as loads at different buses, are raised together: once by their whole range,
and once each by a share of it that tells them apart. The result is tested on further scenarios, so a model that is
not affine in the draw is recognised.
See Curtis, Powell and Reid, Journal of the Institute of Mathematics and its Applications 13 (1974).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from coplan.solve.sampled.problem import ParametricLp
from coplan.solve.twostage.split import Subproblem

_ROUNDING = 1e-11


@dataclass(frozen=True)
class Probes:
    """The scenarios to build a model of. Each factor runs from 0 to 1 over its range."""

    colour: np.ndarray
    """For each factor, a number from 0 up that differs between any two which may meet in a row."""
    tests: np.ndarray
    """Some draws, over draw and factor."""

    @property
    def _members(self) -> list[np.ndarray]:
        return [np.flatnonzero(self.colour == number) for number in range(self.colour.max() + 1)]

    @property
    def draws(self) -> np.ndarray:
        """Every factor at 0; two scenarios for each colour; every factor at 1; and the tests."""
        raised = np.zeros((len(self._members), 2, len(self.colour)))
        for number, members in enumerate(self._members):
            raised[number, 0, members] = 1
            raised[number, 1, members] = np.arange(1, len(members) + 1) / (len(members) + 1)
        ends = np.zeros(len(self.colour)), np.ones(len(self.colour))
        return np.vstack([ends[0], *raised, ends[1], self.tests])

    def jacobian(self, values: np.ndarray) -> sparse.csr_array | None:
        """Over entry and factor, from `values` over scenario and entry. None if they are not affine in the draw."""
        finite = np.isfinite(values[0])
        if (values[:, ~finite] != values[0, ~finite]).any() or not np.isfinite(values[:, finite]).all():
            return None
        values = np.where(finite, values, 0)
        change, noise = values - values[0], _ROUNDING * np.abs(values).max(axis=0)
        slopes, entries, factors = [], [], []
        for number, members in enumerate(self._members):
            whole, share = change[1 + 2 * number : 3 + 2 * number]
            moved = np.flatnonzero(np.abs(whole) > noise)
            rank = np.round(share[moved] / whole[moved] * (len(members) + 1)).clip(1, len(members))
            slopes.append(whole[moved])
            entries.append(moved)
            factors.append(members[rank.astype(int) - 1])
        where = np.concatenate(entries), np.concatenate(factors)
        found = sparse.csr_array((np.concatenate(slopes), where), shape=(len(finite), len(self.colour)))
        return found if (np.abs((found @ self.draws.T).T - change) <= 100 * noise).all() else None


def parametric_lp(
    probes: Probes, subproblems: list[Subproblem], weight: float, measures: np.ndarray
) -> ParametricLp | None:
    """One level, from its `subproblems` in the scenarios of `probes`. None if it is not affine in the draw."""
    base = subproblems[0]
    width = base.coupling.shape[1]
    couplings = sparse.vstack([each.coupling.reshape((1, -1)) for each in subproblems], format="coo")
    cells, cell = np.unique(couplings.col, return_inverse=True)
    coefficients = np.zeros((len(subproblems), len(cells)))
    coefficients[couplings.row, cell] = couplings.data
    # A row is an equation, or has one finite end.
    sides = [np.where(np.isfinite(each.row_low), each.row_low, each.row_high) for each in subproblems]
    data = sides, [each.low for each in subproblems], [each.high for each in subproblems], coefficients
    jacobians = [found for values in data if (found := probes.jacobian(np.array(values))) is not None]
    if len(jacobians) < len(data):
        return None
    rows, low, high, varying = *jacobians[:3], jacobians[3].tocoo()
    entries = np.array([*np.divmod(cells[varying.row], width), varying.col], dtype=int)
    whole = Subproblem(base.recourse, weight, base.coupling, base.row_low, base.row_high, base.low, base.high)
    return ParametricLp(whole, rows, low, high, entries, varying.data, measures)
