"""The net benefit of plans, from the exact clearing of each year's network. No network is cleared twice."""

from collections.abc import Sequence

import numpy as np

from coplan.case.years import year_weights
from coplan.errors import InfeasibleError
from coplan.physics.clearing import Clearing
from coplan.planning.study import Study
from coplan.solve.deadline import Deadline
from coplan.solve.parallel.processes import Pool
from coplan.studies.market.genes import Genes

_NEGLIGIBLE = 1e-4
"""Of the market's whole cost. A gap is a share of the net benefit, or of this if that is less."""


def gap_base(net_benefit: float, base_cost: float) -> float:
    """What a market's gap is a share of, in $, given the cost with nothing built."""
    return max(abs(net_benefit), _NEGLIGIBLE * abs(base_cost), 1.0)


class _YearCost:
    """The cost in $/year of one year's network; infinite if it cannot serve the least demand."""

    def __init__(self, clearing: Clearing, genes: Genes) -> None:
        self.clearing, self.genes, self.hours = clearing, genes, clearing.hours.to_numpy().ravel()

    def __call__(self, key: tuple[int, bytes], limited: bool = True) -> float:
        grid = self.clearing.grid(self.genes.units(np.frombuffer(key[1], dtype=np.int16).astype(int)), limited)
        cleared = self.clearing.clear(grid, key[0])
        return np.inf if cleared is None else self.hours @ cleared.cost_per_h


class Benefit:
    """Values plans given as genes, in $ of the first year."""

    def __init__(self, study: Study) -> None:
        self.clearing, self.genes = Clearing(study.case, study.scenarios), Genes(study.case)
        self._year_cost = _YearCost(self.clearing, self.genes)
        self._pool = Pool(self._year_cost, study.request().workers, study.client)
        self._worth = np.atleast_1d(year_weights(study.case).get("present_worth", 1.0))
        self._known: dict[tuple[int, bytes], float] = {}
        self.nothing = np.zeros(len(self.genes), dtype=int)
        costs = self._yearly_costs([self.nothing])[0]
        if np.isinf(costs).any():
            when = f" in year {study.case.years.index[np.isinf(costs).argmax()]}" if len(study.case.years) else ""
            raise InfeasibleError(
                f"with nothing built, the least demand cannot be served{when}, so there is no welfare to compare a "
                "plan with; price lost load with [lost_load] power_per_mwh, or use plan"
            )
        self.base_cost = float(costs @ self._worth)

    def _keys(self, genes: np.ndarray) -> list[tuple[int, bytes]]:
        return list(enumerate(counts.tobytes() for counts in self.genes.counts(genes).astype(np.int16)))

    def _yearly_costs(self, plans: Sequence[np.ndarray]) -> np.ndarray:
        keys = [self._keys(genes) for genes in plans]
        fresh = list(dict.fromkeys(key for yearly in keys for key in yearly if key not in self._known))
        self._known.update(zip(fresh, self._pool.map(fresh), strict=True))
        return np.array([[self._known[key] for key in yearly] for yearly in keys])

    def __call__(self, plans: Sequence[np.ndarray]) -> np.ndarray:
        """The net benefit of each plan; minus infinity for one that cannot serve the least demand."""
        investment = np.array([self.genes.investment(genes) for genes in plans])
        return self.base_cost - self._yearly_costs(plans) @ self._worth - investment

    def scale(self, net_benefit: float) -> float:
        """What a gap is a share of."""
        return gap_base(net_benefit, self.base_cost)

    def ceiling(self) -> float:
        """A bound on any net benefit: every candidate there for nothing, and no line limited."""
        if self.clearing.case.links.max_new.any() or self.clearing.case.buses.shunt_mw.any():
            return np.inf  # These can cost more than they bring, even when free.
        counts = self.genes.counts(self.nothing)
        counts += np.bincount(self.genes.row, minlength=counts.shape[1])
        costs = [
            self._year_cost((year, count.tobytes()), limited=False)
            for year, count in enumerate(counts.astype(np.int16))
        ]
        return self.base_cost - costs @ self._worth

    def climb(self, genes: np.ndarray, deadline: Deadline) -> np.ndarray:
        """Change one gene at a time, while that helps."""
        while len(genes) and deadline.left:
            moves = [
                np.where(np.arange(len(genes)) == gene, choice, genes)
                for gene, choice in np.argwhere(self.genes.allowed)
            ]
            moves = [genes, *(move for move in moves if not self.genes.overspent(move))]
            values = self(moves)
            if values.argmax() == 0 or values.max() <= values[0] + 1e-9 * self.scale(values.max()):
                break
            genes = moves[values.argmax()]
        return genes

    def close(self) -> None:
        """End the workers."""
        self._pool.close()
