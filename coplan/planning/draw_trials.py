"""Try a plan on draws that it was not made for.

Each draw is operated by itself, on the intact network, with a price on any lost load and the shadow price of a CO2
cap. Whatever that leaves out, such as preventive security, is taken to cost as much in every draw as it does in the
plan's own scenarios.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.case import Case
from coplan.case.derived import carbon_price_per_t, quietly, with_lost_load_priced
from coplan.case.features import without_rules_on_the_mean, yearly_rules
from coplan.case.years import Builds, year_weights
from coplan.planning.derive import co2_cap_t, over_scenarios
from coplan.planning.draw_model import DrawModel
from coplan.planning.size import batches, size_of_a_scenario
from coplan.planning.study import Study
from coplan.planning.user_constraints import guarded
from coplan.results.builds import builds_table, investment_cost
from coplan.results.outcomes import means, outcomes_of
from coplan.solve.deadline import Deadline
from coplan.solve.request import Infeasible
from coplan.uncertainty.draws import net_demand_mw

TIME_SHARE = 0.15
"""On a large case, each trial may take this share of the run's time so far."""
_ALWAYS_ALL = {True: 1_000_000, False: 5_000}
"""Components times snapshots up to which every draw is operated, with a `DrawModel` and without."""
_LEAST_SECONDS = 2.0
_BATCH = 32
_SHADOW_PRICE_FACTORS = 0.98, 1.02
"""At a cap's shadow price itself, a clean and a dirty dispatch tie. Prices just below and above it give each."""
_OVER_CAP = 1.001
"""Emissions up to this multiple of the cap count as meeting it."""


def time_share(study: Study, draws: xr.Dataset, quick: bool = True) -> float:
    """The share of the run's time that operating the `draws` may take; infinite if the case is small."""
    return math.inf if draws.sizes["scenario"] * size_of_a_scenario(study.case) <= _ALWAYS_ALL[quick] else TIME_SHARE


def _mean_cap_t(case: Case) -> float:
    cap = co2_cap_t(case)
    return float(cap.weighted(year_weights(case).span_years).mean() if "year" in cap.dims else cap)


def exceeds_cap(study: Study, outcomes: pd.DataFrame) -> bool:
    """Whether a trial's draws emit more than the cap on CO2 at its shadow price, and so cost more than they show."""
    if study.settings.objective != "total" or "co2_t" not in outcomes or not outcomes.operated.all():
        return False
    return bool(means(outcomes).co2_t > _mean_cap_t(study.case) * _OVER_CAP + 1e-3)


class Trial:
    """One plan, ready to be operated in some sets of draws."""

    def __init__(self, study: Study, builds: Builds, expected_cost: float, draws: Sequence[xr.Dataset]) -> None:
        """`expected_cost` is the plan's in the study's own scenarios. Raises `OutOfTime` if interrupted."""
        factors = _SHADOW_PRICE_FACTORS if "cap_t" in study.case.carbon and np.any(study.co2_shadow_price) else (1.0,)
        self._trials = [_AtOnePrice(study, builds, expected_cost, draws, factor) for factor in factors]
        self._cap_t = _mean_cap_t(study.case)

    def outcomes(self, draws: xr.Dataset, costliest_first: bool) -> pd.DataFrame:
        """The outcome in each draw, as far as time allows. Unless the `costliest_first`, they go in their own order."""
        dirty, *others = (trial.outcomes(draws, costliest_first) for trial in self._trials)
        if not others:
            return dirty
        # The mix of the two dispatches that meets the cap; if some draws were left, as it does in the scenarios.
        clean, operated = others[0], dirty.operated & others[0].operated
        most, least = (means(each).co2_t for each in ((dirty, clean) if operated.all() else self._kept()))
        share = np.clip((most - self._cap_t) / (most - least), 1e-12, 1 - 1e-12) if most > least else 0.5
        figures = dirty.columns.difference(["draw", "probability", "operated"])
        return dirty.assign(**(dirty[figures] * (1 - share) + clean[figures] * share), operated=operated)

    def _kept(self) -> list[pd.DataFrame]:
        return [trial.kept for trial in self._trials]


class _AtOnePrice:
    """A `Trial` that dispatches at a `factor` of the shadow price of CO2, and counts its cost at that price itself."""

    def __init__(
        self, study: Study, builds: Builds, expected_cost: float, draws: Sequence[xr.Dataset], factor: float
    ) -> None:
        price = study.co2_shadow_price
        self.study, self.builds = _each_draw_alone(replace(study, co2_shadow_price=price * factor)), builds
        worth = year_weights(study.case).present_worth if len(study.case.years) else 1.0
        self._surcharge_per_t = float(np.sum(price * worth)) * (factor - 1)
        self._investment = investment_cost(builds_table(study.case, builds))
        self._model = DrawModel.build(self.study, builds, [study.scenarios, *draws], pinned=study.integers)
        self._left_out = 0.0
        if _leaves_out(study):
            self.kept = self._operate(study.scenarios, Deadline(), costliest_first=False)
            self._left_out = expected_cost - means(self.kept).total_cost

    def outcomes(self, draws: xr.Dataset, costliest_first: bool) -> pd.DataFrame:
        share = time_share(self.study, draws, self._model is not None)
        budget = Deadline() if math.isinf(share) else self.study.deadline.extra(share, _LEAST_SECONDS)
        found = self._operate(draws, budget, costliest_first)
        return found.assign(total_cost=found.total_cost + self._left_out)

    def _operate(self, draws: xr.Dataset, budget: Deadline, costliest_first: bool) -> pd.DataFrame:
        found = self._solve(draws, budget, costliest_first)
        if not self._surcharge_per_t or "co2_t" not in found:
            return found
        return found.assign(
            total_cost=found.total_cost - self._surcharge_per_t * found.co2_t.fillna(found.co2_t.mean())
        )

    def _solve(self, draws: xr.Dataset, budget: Deadline, costliest_first: bool) -> pd.DataFrame:
        if (model := self._model) is not None:
            try:
                found = model.model.operate(model.sample(draws), self.study.request(), budget, costliest_first)
                return model.outcomes(draws, found)
            except Infeasible:
                self._model = None
        return self._in_batches(draws, budget, costliest_first)

    def _in_batches(self, draws: xr.Dataset, budget: Deadline, costliest_first: bool) -> pd.DataFrame:
        """Through ordinary models. The cost of the draws that are left is estimated from their net demand."""
        count, net = draws.sizes["scenario"], net_demand_mw(self.study.case, draws)
        order = np.arange(count)
        if costliest_first:
            order = pd.unique(np.stack([np.argsort(-net.sum(axis=1), kind="stable"), order], axis=1).ravel())
        size, parts = min(_BATCH, batches(self.study.case, count, len(self.study.case.levels))[0].stop), []
        for start in range(0, count, size):
            parts.append(self._batch(draws, order[start : start + size]))
            if not budget.left:
                break
        found = pd.concat(parts).reindex(range(count))
        operated = found.total_cost.notna().to_numpy()
        if not operated.all() and (served := np.isfinite(found.total_cost.to_numpy())).any():
            # Only a fair sample of the draws tells how cost grows with demand.
            fair = served & (np.arange(count) < np.argmin(operated)) if served[0] else served
            terms = np.column_stack([np.ones(count), net - net.mean(axis=0)])
            estimate = terms @ np.linalg.lstsq(terms[fair], found.total_cost[fair])[0]
            found["total_cost"] = np.where(operated, found.total_cost, estimate)
        names, probability = draws.indexes["scenario"].to_numpy(), draws.probability.to_numpy()
        return found.assign(draw=names, probability=probability, operated=operated)

    def _batch(self, draws: xr.Dataset, members: np.ndarray) -> pd.DataFrame:
        """Bisection finds the draws that have no solution."""
        study = over_scenarios(self.study, draws.isel(scenario=members))
        study.deadline.unlimited().check()
        try:
            operation = replace(study, deadline=Deadline()).solve(self.builds).operation
        except Infeasible:
            if len(members) == 1:
                columns = ["lost_load_cost", "unserved_mwh", "loss_of_load_hours"]
                return pd.DataFrame({"total_cost": np.inf, **dict.fromkeys(columns, np.nan)}, members)
            return pd.concat([self._batch(draws, half) for half in np.array_split(members, 2)])
        return outcomes_of(operation, study.settings.objective, self._investment).set_axis(members)


def _leaves_out(study: Study) -> bool:
    """Whether the model of a draw alone lacks something of the study's."""
    settings, known = study.settings, study.corrections
    tied = known.ordered or known.breaks or settings.form != "milp"
    return bool(study.contingencies or tied or yearly_rules(study.case))


def _each_draw_alone(study: Study) -> Study:
    """The study without what links its scenarios, and without the binaries that were added for some of them."""
    case, settings = without_rules_on_the_mean(with_lost_load_priced(study.case)), study.settings
    if "cap_t" in case.carbon:
        price = np.asarray(carbon_price_per_t(case) + study.co2_shadow_price)
        years = {"years": case.years.assign(carbon_price=price)} if len(case.years) else {}
        case = quietly(case, carbon={"cap_t": None, "price_per_t": 1.0 if years else float(price)}, **years)
    study = guarded(study, "a trial on other draws")
    options = settings.solver_options if settings.form == "milp" else {}
    settings = replace(settings, security="none", risk_weight=0.0, form="milp", solver_options=options)
    corrections = replace(study.corrections, ordered=frozenset(), breaks={})
    alone = replace(study.silent(), case=case, settings=settings, corrections=corrections, contingencies=())
    # A small MILP for each snapshot is far quicker than one with all their gas directions.
    return replace(alone.on_highs(), separable=True, draws=None)
