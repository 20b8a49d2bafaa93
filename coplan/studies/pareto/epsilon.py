"""An exact front of two objectives, by the epsilon-constraint method on the planning model."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import linopy
import numpy as np
import xarray as xr

from coplan.case.case import Case
from coplan.case.derived import labelled, nominal_demand_mw, quietly, with_lost_load_priced
from coplan.case.features import has_continuous_candidates
from coplan.case.periods import what_links_levels
from coplan.case.schema import CARRIERS, EMITTERS
from coplan.case.years import Builds, year_weights
from coplan.errors import InfeasibleError, InputError, StoppedError, warn
from coplan.model.algebra import Expr
from coplan.model.corrections import Branch
from coplan.model.expression import add_constraints, minimise
from coplan.model.network import Network, lossy_mw
from coplan.planning.commitment import solve_committed
from coplan.planning.derive import with_co2_cap
from coplan.planning.fictitious_losses import fictitious_loss_notices, fictitious_losses, with_losses_tied
from coplan.planning.infeasibility import explain_infeasibility
from coplan.planning.size import estimated_rows
from coplan.planning.study import Solved, Study
from coplan.results.builds import builds_table, investment_cost
from coplan.results.statistics import expected
from coplan.solve.request import FrontProgress, Infeasible, relative_gap
from coplan.studies.pareto.unlimited import without_limits

COLUMNS = {"congestion": "congestion_cost", "unserved": "unserved_mwh", "co2": "co2_t"}
_RESOLUTION = 1e-5
"""Of the range of the bounded objective: closer plans count as one."""
_TIE_BREAK = 1e-5
_MOST_ROWS_OF_A_SMALL_CURVE = 10_000


@dataclass(frozen=True)
class Point:
    """A plan, its money and its other objective, and the gap to which it was proved."""

    builds: Builds
    values: tuple[float, float]
    gap: float


def front_case(case: Case, against: str) -> Case:
    """Lost load is the objective, MWh for MWh, or else forbidden: shedding is no way to be cheap or clean."""
    if against == "co2" and not any(getattr(case, table).co2_t_per_mwh.any() for table in EMITTERS):
        raise InputError("setting against: nothing emits; give generators, wells or heaters a co2_t_per_mwh")
    return quietly(case, lost_load={f"{c}_per_mwh": 1.0 if against == "unserved" else None for c in CARRIERS})


def exact_front(study: Study, against: str, most_solves: int) -> tuple[list[Point], bool]:
    """The plans found, and whether it is proved that there are no others.

    With money as investment, that is bounded and the other objective minimised, which decomposes well. With total
    cost the roles are swapped. Each solve halves the widest stretch of the front that is still unknown.
    """
    front = _Front(study, against)
    bounded = 0 if study.settings.objective == "investment" else 1
    try:
        points = [front.cleanest() if bounded and _is_large_curve(study) else front.extreme(bounded)]
    except Infeasible:
        raise InfeasibleError(explain_infeasibility(study, None)) from None
    try:
        points.append(front.cheapest(points[0]) if bounded else front.extreme(1))
    except StoppedError:
        return points, False
    ends = [point.values[bounded] for point in points]
    step = _RESOLUTION * max(ends[1] - ends[0], 1e-3 * abs(ends[1]), 1e-9)
    slope = abs(points[0].values[1 - bounded] - points[1].values[1 - bounded]) / (step / _RESOLUTION)
    is_curve = has_continuous_candidates(study.case) and slope > 0

    def width(stretch: tuple[float, float, bool]) -> float:
        """Along a curve it is measured in both objectives, so that a steep end gets its share of the points."""
        low, high = (
            min((p.values[1 - bounded] for p in points if p.values[bounded] <= end + step), default=0.0)
            for end in stretch[:2]
        )
        return float(np.hypot(stretch[1] - stretch[0], (low - high) / slope if is_curve else 0.0))

    # Each stretch holds no known plan. One that has just come up empty is tried at its very end.
    unknown = [(ends[0], ends[1], False)]
    with contextlib.suppress(StoppedError):
        for solves in range(2, most_solves + 1):
            study.report(FrontProgress(solves, solves, len({p.values for p in points}), study.deadline.elapsed))
            unknown = sorted((stretch for stretch in unknown if stretch[1] - stretch[0] > 2 * step), key=width)
            if not unknown or solves == most_solves or not study.deadline.left:
                break
            low, high, doubtful = unknown[-1]
            limit = high - step if doubtful else (low + high) / 2
            point = front.solve(1 - bounded, limit, front.tie_break * slope)
            reached = min(point.values[bounded], limit)
            is_new = reached > low + step
            unknown[-1:] = [(limit, high, not is_new), *([(low, reached, False)] if is_new else [])]
            points += [point] if is_new else []
    return points, not unknown


@dataclass(frozen=True)
class _Bounded(Study):
    """A study that minimises one objective, and by a weight of `tie` the other, which stays within `limit`."""

    objectives: Callable[[Network], tuple[Expr, Expr]] | None = None
    minimised: int = 0
    limit: float = np.inf
    tie: float = 0.0

    def network(self, fixed: Builds | None) -> Network:
        """Its model."""
        network = super().network(fixed)
        assert self.objectives is not None
        both = self.objectives(network)
        if np.isfinite(self.limit):
            _bound(network.model, both[1 - self.minimised], self.limit, "epsilon")
        minimise(network.model, both[self.minimised] + both[1 - self.minimised] * self.tie)
        return network


def _links_the_levels(_: linopy.Model) -> None:
    """A study with constraints of its own is built as one model, and its periods are not solved apart."""


class _Front:
    """Solves for one plan of a front at a time."""

    def __init__(self, study: Study, against: str) -> None:
        self.study, self.against = study.silent(), against
        self.free_cost = _free_cost(self.study) if against == "congestion" else 0.0
        # A large curve's gap hides any tie, and without the weight each of its solves is a plain plan.
        self.tie_break = 0.0 if study.settings.objective == "total" and _is_large_curve(study) else _TIE_BREAK
        self.units = [_unit(objective) for objective in self._objectives(study.network(None))]

    def _objectives(self, network: Network) -> tuple[Expr, Expr]:
        money = network.investment + (
            _sum(network, network.rates["operating"]) if self.study.settings.objective == "total" else 0
        )
        if self.against == "congestion":
            return money, _sum(network, network.rates["operating"]) - network.work.one * self.free_cost
        rate = network.rates["lost_load"] if self.against == "unserved" else network.work.outputs["co2_t_per_h"]
        return money, _sum(network, rate, in_mean_year=True)

    def _values(self, solved: Solved) -> tuple[float, float]:
        """The two objectives of a solved model."""
        operation, running = solved.operation, expected(solved.operation, "operating_cost_per_h")
        money = investment_cost(builds_table(self.study.case, solved.builds))
        money += running * (self.study.settings.objective == "total")
        if self.against == "congestion":
            return money, running - self.free_cost
        names = ["co2_t_per_h"] if self.against == "co2" else [where.unserved for where in CARRIERS.values()]
        return money, sum(expected(operation, name) for name in names)

    def extreme(self, minimised: int) -> Point:
        """The least of one objective, and with that the least of the other."""
        point = self.solve(minimised)
        least = point.values[minimised]
        # An interior point may lie just outside its constraints, so that no plan reaches its value.
        for limit in (_just_above(least, self.units[minimised]), _just_above(least, self.units[minimised], 1e3)):
            try:
                return self.solve(1 - minimised, limit)
            except StoppedError:
                break
            except Infeasible:
                continue
        return point

    def cleanest(self) -> Point:
        """The end of a large curve: no CO2, or else a high price on it. The very least would take far longer."""
        case = self.study.case
        with contextlib.suppress(Infeasible):
            point = self.solve(0, 0.0)
            if any((getattr(case, table).co2_t_per_mwh < 0).any() for table in EMITTERS):
                warn("pareto: a curve of this size ends at no net CO2, though the case may be able to go below that")
            return point
        price = with_lost_load_priced(case).lost_load["power_per_mwh"] / 10
        warn(f"pareto: a curve of this size ends where one more tonne of CO2 would cost {price:,.0f} $ more")
        return self.solve(0, tie=price * float(year_weights(case).get("present_worth", xr.DataArray(1.0)).sum()))

    def cheapest(self, cleanest: Point) -> Point:
        """The least total cost, with a trace of a price on CO2 to break ties. A bound on cost would be far slower."""
        case = self.study.case
        rate = max(getattr(case, table).co2_t_per_mwh.abs().to_numpy().max(initial=0) for table in EMITTERS)
        most_t = max(rate * nominal_demand_mw(case) * case.levels.hours.sum(), 1.0)
        return self.solve(0, tie=self.tie_break * abs(cleanest.values[0]) / most_t)

    def solve(self, minimised: int, limit: float = np.inf, tie: float = 0.0) -> Point:
        """Minimise one objective, and by a weight of `tie` the other, which stays within `limit`."""
        study = self.study
        if minimised == 0 and study.settings.objective == "total" and study.case.years.empty:
            # This is `plan` under a cap, with every method that it has for one.
            price = {"price_per_t": study.case.carbon.get("price_per_t", 0.0) + tie}
            priced = replace(study, case=quietly(study.case, carbon=price))
            solved = _serving_all_load(
                within_co2(priced, limit) if np.isfinite(limit) else priced,
                dict(with_lost_load_priced(study.case).lost_load),
            )
            money, co2 = self._values(solved)
            values = money - tie * co2, co2
        else:
            own: dict[str, Any] = {field.name: getattr(study, field.name) for field in fields(Study)} | {
                "hook": _links_the_levels
            }
            solved = _Bounded(**own, objectives=self._objectives, minimised=minimised, limit=limit, tie=tie).solve(None)
            values = self._values(solved)
        if caught := self._fictitious_losses(solved, values):
            snapshots = solved.operation.operating_cost_per_h.isel(level=0).size
            if (tighter := with_losses_tied(study, caught, snapshots)) is not None:
                self.study = tighter
                return self.solve(minimised, limit, tie)
            warn(fictitious_loss_notices(caught)[0])
        return Point(solved.builds, values, relative_gap(solved.solution.lower_bound, solved.solution.objective))

    def _fictitious_losses(self, solved: Solved, values: tuple[float, float]) -> frozenset[Branch]:
        """The levels and lines where a plan needs losses above what its flows explain, to reach these `values`."""
        if not fictitious_losses(solved.operation):
            return frozenset()
        # An objective that ignores losses leaves them arbitrary, so the least are sought first.
        network = replace(self.study, corrections=solved.study.corrections).network(solved.builds)
        for number, (objective, value) in enumerate(zip(self._objectives(network), values, strict=True)):
            _bound(network.model, objective, _just_above(value, _unit(objective)), f"objective_{number}")
        minimise(network.model, _sum(network, lossy_mw(network.work)))
        with contextlib.suppress(Infeasible):
            solved = self.study.solve_model(network)
        return fictitious_losses(solved.operation) - self.study.corrections.ordered


def _is_large_curve(study: Study) -> bool:
    rows = estimated_rows(study.case, study.settings) * study.scenarios.sizes["scenario"]
    return has_continuous_candidates(study.case) and rows > _MOST_ROWS_OF_A_SMALL_CURVE


def _serving_all_load(study: Study, prices: dict[str, float]) -> Solved:
    """A large curve is first tried with `prices` on lost load, which need no feasibility cuts and mostly forbid it."""
    for factor in (1, 10) if _is_large_curve(study) else ():
        penalty = {name: factor * price for name, price in prices.items()}
        solved = replace(study, case=quietly(study.case, lost_load=penalty)).solve(None)
        if expected(solved.operation, "lost_load_cost_per_h") <= _RESOLUTION * abs(solved.solution.objective):
            return solved
    return study.solve(None)


def _unit(objective: Expr) -> float:
    """The largest coefficient of an objective, which shows its currency."""
    return float(np.abs(objective.coefficients).max(initial=0)) or 1.0


def _just_above(value: float, unit: float, widening: float = 1.0) -> float:
    return value + max(1e-7 * abs(value), 1e-10 * unit) * widening


def _bound(model: linopy.Model, objective: Expr, limit: float, name: str) -> None:
    size = max(abs(limit) / 1e3, 1e-6 * _unit(objective))
    add_constraints(model, name, objective / size <= limit / size)


def _sum(network: Network, rate: Expr, in_mean_year: bool = False) -> Expr:
    """A quantity given for each hour: its present value, or its mean over the years."""
    work = network.work
    hours = work.hours
    if in_mean_year and "year" in hours.dims:
        hours = hours / work.years.present_worth * work.years.span_years / work.years.span_years.sum()
    return (rate * hours).sum()


def _free_cost(study: Study) -> float:
    """The least running cost with no limit on any line, link or pipe, and any candidate there for nothing."""
    # Whole units cannot be committed to so fine a gap. Their bound keeps every plan's congestion at 0 or above.
    is_committed = "commitment" in what_links_levels(study.case, False)
    settings = replace(
        study.settings, power="transport", gas="transport", gap=study.settings.gap if is_committed else 1e-7
    )
    free = replace(study, case=without_limits(study.case), settings=settings, hook=_links_the_levels)
    network = free.network(None)
    minimise(network.model, _sum(network, network.rates["operating"]))
    try:
        return (
            solve_committed(free, network).solution.lower_bound
            if is_committed
            else free.solve_model(network).solution.objective
        )
    except Infeasible:
        raise InfeasibleError(explain_infeasibility(study, None)) from None


def within_co2(study: Study, tonnes: float) -> Study:
    """The study with the expected CO2 of its mean year held to `tonnes`, beside any cap of its own."""
    case = study.case
    if case.years.empty and tonnes >= 0:
        return with_co2_cap(study, xr.DataArray(min(tonnes, case.carbon.get("cap_t", np.inf))))
    span = year_weights(case).get("span_years", xr.DataArray(1.0))
    hours = labelled(case, "levels").hours * study.scenarios.probability * span / span.sum()

    def limit_co2(model: linopy.Model) -> None:
        mean = (model.variables["co2_t_per_h"] * (hours / hours.sum())).sum()
        model.add_constraints(mean <= tonnes / float(hours.sum()), name="co2_of_the_front")

    return replace(study, hook=limit_co2)
