"""The paper's three objectives, for plans given as the new units of each candidate row."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from coplan.case.case import Case
from coplan.case.derived import quietly, year_index
from coplan.case.years import year_weights
from coplan.errors import InfeasibleError
from coplan.physics.clearing import Clearing
from coplan.planning.study import Study
from coplan.solve.parallel.processes import Pool
from coplan.studies.market.genes import Genes
from coplan.studies.pareto.returns import Terms
from coplan.studies.pareto.unlimited import unlimited_links

_YEARS_WITH_NO_HORIZON = 10
_SHORTFALL_PRICE = 1e4


class Objectives:
    """A plan's investment, congestion cost and attracted investment (negated), and how far it is from feasible.

    Every unit is built as early as it may be. Instances are sent to workers.
    """

    def __init__(self, study: Study, terms: Terms) -> None:
        case: Case = study.case
        self.terms, self.genes = terms, Genes(case)
        self.clearing = Clearing(case, study.scenarios)
        self._shedding = Clearing(quietly(case, lost_load={"power_per_mwh": _SHORTFALL_PRICE}), study.scenarios)
        self.rows, self._row_of, self.most = np.unique(self.genes.row, return_inverse=True, return_counts=True)
        self._rank = np.arange(len(self._row_of)) - np.searchsorted(self._row_of, self._row_of)
        self._first_year = self.genes.allowed[:, 1:].argmax(axis=1) + 1
        weights = year_weights(case)
        self._worth = np.atleast_1d(weights.get("present_worth", 1.0))
        self._spans = np.atleast_1d(weights.get("span_years", _YEARS_WITH_NO_HORIZON)).astype(int)
        if len(case.years) == 1 and case.years.duration.isna().all():
            self._spans[:] = _YEARS_WITH_NO_HORIZON
        self._hours = self.clearing.hours.to_numpy().ravel()
        self._is_line = self.genes.row < len(case.lines)
        # With no limits, a link or a shunt that only loses power is better left unbuilt.
        lines_alone = self.most * (self.rows < len(case.lines))
        plans = (self.most, lines_alone, self.most * 0)
        unlimited = Clearing(quietly(case, links=unlimited_links(case)), study.scenarios)
        free = [run[0] for plan in plans if (run := self._run(unlimited, self._genes_of(plan), limited=False))]
        if not free:
            raise InfeasibleError("the load cannot be served even with no limits on any line; add generation")
        self.free_cost = min(free)
        # Differences below the QP's accuracy must not make one plan look better than another.
        self._digits = 8 - int(np.ceil(np.log10(max(abs(self.free_cost), 1.0))))

    def _genes_of(self, plan: np.ndarray) -> np.ndarray:
        return self._first_year * (self._rank < plan[self._row_of])

    def _run(self, clearing: Clearing, genes: np.ndarray, limited: bool = True) -> tuple[float, np.ndarray] | None:
        """The discounted cost of dispatch, and each line's use over (year, line)."""
        costs, uses = [], []
        for year, counts in enumerate(self.genes.counts(genes)):
            grid = clearing.grid(self.genes.units(counts), limited)
            if (cleared := clearing.clear(grid, year)) is None:
                return None
            costs.append(self._hours @ cleared.cost_per_h)
            # Users pay for their share of the flow, and counterflows are credited: together, the net flow.
            capacity = clearing.rating * grid.units["lines"].clip(min=1)
            uses.append(self._hours @ np.abs(cleared.flow_mw) / self._hours.sum() / capacity)
        return costs @ self._worth, np.array(uses)

    def _use_of_units(self, genes: np.ndarray, use: np.ndarray) -> np.ndarray:
        """The use of each candidate unit in each year from its building to the horizon's end, and then 0."""
        yearly = np.where(self._is_line, use[:, np.where(self._is_line, self.genes.row, 0)], 0) if use.size else 0
        yearly = np.repeat(yearly * self.genes.serving(genes).T, self._spans, axis=0)
        since = np.arange(len(yearly))[:, None] + np.append(0, np.cumsum(self._spans))[(genes - 1).clip(min=0)]
        return np.take_along_axis(np.vstack([yearly, yearly * 0]), since, axis=0)

    def __call__(self, plan: np.ndarray) -> np.ndarray:
        """The three objectives, then a violation that is 0 for a feasible plan."""
        genes = self._genes_of(plan)
        cost = self.genes.cost[np.arange(len(genes)), genes]
        if over := self.genes.overspent(genes):
            return np.array([cost.sum(), 0, 0, 1e3 * (1 + over / max(cost.sum(), 1.0))])
        if (run := self._run(self.clearing, genes)) is None:
            # What shedding would cost tells the search which way feasibility lies.
            shed = self._run(self._shedding, genes)
            share = 1.0 if shed is None else 1 - 1 / (1 + abs(shed[0] - self.free_cost) / max(abs(self.free_cost), 1.0))
            return np.array([cost.sum(), 0, 0, 1 + share])
        attracted = cost @ self.terms.attractive(self._use_of_units(genes, run[1]))
        congestion = round(run[0] - self.free_cost, self._digits) + 0.0
        return np.array([round(cost.sum(), 4), congestion, -round(attracted, 4), 0.0])

    def returns(self, plan: np.ndarray) -> pd.DataFrame:
        """A feasible plan's builds, with their `cost`, mean `use`, `rate_of_return`, `pays_back` and `attractive`."""
        genes = self._genes_of(plan)
        run = self._run(self.clearing, genes)
        assert run is not None
        built = (genes > 0) & (self._rank == 0)
        use, case = self._use_of_units(genes, run[1])[:, built], self.clearing.case
        table = self.genes.assets.iloc[self.genes.row[built]].reset_index(drop=True).assign(count=plan[plan > 0])
        if len(case.years) > 1:
            table["year"] = year_index(case)[genes[built] - 1]
        return table.assign(
            cost=self.genes.cost[built, genes[built]] * plan[plan > 0],
            use=np.where(
                self._is_line[built], use.sum(axis=0) / (self.genes.serving(genes) @ self._spans)[built], np.nan
            ),
            rate_of_return=self.terms.rate_of_return(use),
            pays_back=self.terms.pays_back(use),
            attractive=self.terms.attractive(use),
        )


class Evaluator:
    """Values batches of plans in parallel, and none twice."""

    def __init__(self, objectives: Objectives, study: Study) -> None:
        self.most = objectives.most
        self.known: dict[bytes, np.ndarray] = {}
        self._pool = Pool(objectives, study.request().workers, study.client)

    def __call__(self, plans: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        """A row of `Objectives` for each plan."""
        plans = np.asarray(plans, dtype=int)
        fresh = {key: plan for plan in plans if (key := plan.tobytes()) not in self.known}
        self.known.update(zip(fresh, self._pool.map(list(fresh.values())), strict=True))
        return np.array([self.known[plan.tobytes()] for plan in plans])

    def close(self) -> None:
        """End the workers."""
        self._pool.close()
