"""An exact front of two objectives, by the epsilon-constraint method on the planning model."""

import contextlib
from dataclasses import dataclass, replace

import linopy
import numpy as np
import xarray as xr

from coplan.case.case import Case
from coplan.case.derived import labelled, quietly
from coplan.case.schema import CARRIERS, EMITTERS
from coplan.case.years import Builds, year_weights
from coplan.errors import InfeasibleError, InputError, StoppedError, warn
from coplan.model.algebra import Expr
from coplan.model.corrections import Branch
from coplan.model.expression import add_constraints, minimise
from coplan.model.network import Network, lossy_mw
from coplan.planning.fictitious_losses import fictitious_loss_notices, fictitious_losses, with_losses_tied
from coplan.planning.infeasibility import explain_infeasibility
from coplan.planning.study import Solved, Study
from coplan.solve.request import FrontProgress, Infeasible, relative_gap
from coplan.studies.pareto.unlimited import without_limits

COLUMNS = {"congestion": "congestion_cost", "unserved": "unserved_mwh", "co2": "co2_t"}
_RESOLUTION = 1e-5
"""Of the range of the bounded objective: closer plans count as one."""
_TIE_BREAK = 1e-5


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
    model = _Model(study, against)
    bounded = 0 if study.settings.objective == "investment" else 1
    try:
        points = [model.extreme(bounded)]
    except Infeasible:
        raise InfeasibleError(explain_infeasibility(study, None)) from None
    try:
        points.append(model.extreme(1 - bounded))
    except StoppedError:
        return points, False
    ends = [point.values[bounded] for point in points]
    step = _RESOLUTION * max(ends[1] - ends[0], 1e-3 * abs(ends[1]), 1e-9)
    tie = _TIE_BREAK * abs(points[0].values[1 - bounded] - points[1].values[1 - bounded]) / (step / _RESOLUTION)
    # Each stretch holds no known plan. One that has just come up empty is tried at its very end.
    unknown = [(ends[0], ends[1], False)]
    with contextlib.suppress(StoppedError):
        for solves in range(2, most_solves + 1):
            study.report(FrontProgress(solves, solves, len({p.values for p in points}), study.deadline.elapsed))
            unknown = sorted(
                (interval for interval in unknown if interval[1] - interval[0] > 2 * step),
                key=lambda interval: interval[1] - interval[0],
            )
            if not unknown or solves == most_solves or not study.deadline.left:
                break
            low, high, doubtful = unknown[-1]
            limit = high - step if doubtful else (low + high) / 2
            point = model.solve(1 - bounded, limit, tie)
            is_new = point.values[bounded] > low + step
            unknown[-1:] = [(limit, high, not is_new), *([(low, point.values[bounded], False)] if is_new else [])]
            points += [point] if is_new else []
    return points, not unknown


class _Model:
    """The planning model, built once, whose objective and epsilon row change from solve to solve."""

    def __init__(self, study: Study, against: str) -> None:
        self.study, self.network, self.against = study.silent(), study.network(None), against
        self.free_cost = _free_cost(self.study) if against == "congestion" else 0.0
        self.objectives = self._objectives(self.network)

    def _objectives(self, network: Network) -> tuple[Expr, Expr]:
        money = network.investment + (
            _sum(network, network.rates["operating"]) if self.study.settings.objective == "total" else 0
        )
        if self.against == "congestion":
            return money, _sum(network, network.rates["operating"]) - network.work.one * self.free_cost
        rate = network.rates["lost_load"] if self.against == "unserved" else network.work.outputs["co2_t_per_h"]
        return money, _sum(network, rate, in_mean_year=True)

    def extreme(self, minimised: int) -> Point:
        """The least of one objective, and with that the least of the other."""
        point = self.solve(minimised)
        with contextlib.suppress(StoppedError):
            return self.solve(1 - minimised, _just_above(point.values[minimised], self.objectives[minimised]))
        return point

    def solve(self, minimised: int, limit: float = np.inf, tie: float = 0.0) -> Point:
        """Minimise one objective, and by a weight of `tie` the other, which stays within `limit`."""
        model, goal, other = self.network.model, self.objectives[minimised], self.objectives[1 - minimised]
        if "epsilon" in model.constraints:
            model.remove_constraints("epsilon")
        if np.isfinite(limit):
            _bound(model, other, limit, "epsilon")
        minimise(model, goal + other * tie)
        solved = self.study.solve_model(self.network)
        money, value = (float(solved.solution.value(objective)) for objective in self.objectives)
        if caught := self._fictitious_losses(solved, (money, value)):
            snapshots = solved.operation.operating_cost_per_h.isel(level=0).size
            if (tighter := with_losses_tied(self.study, caught, snapshots)) is not None:
                self.study, self.network = tighter, tighter.network(None)
                self.objectives = self._objectives(self.network)
                return self.solve(minimised, limit, tie)
            warn(fictitious_loss_notices(caught)[0])
        gap = relative_gap(solved.solution.lower_bound, solved.solution.objective)
        return Point(solved.builds, (money, value), gap)

    def _fictitious_losses(self, solved: Solved, values: tuple[float, float]) -> frozenset[Branch]:
        """The levels and lines where a plan needs losses above what its flows explain, to reach these `values`."""
        if not fictitious_losses(solved.operation):
            return frozenset()
        # An objective that ignores losses leaves them arbitrary, so the least are sought first.
        network = self.study.network(solved.builds)
        for number, (objective, value) in enumerate(zip(self._objectives(network), values, strict=True)):
            _bound(network.model, objective, _just_above(value, objective), f"objective_{number}")
        minimise(network.model, _sum(network, lossy_mw(network.work)))
        with contextlib.suppress(Infeasible):
            solved = self.study.solve_model(network)
        return fictitious_losses(solved.operation) - self.study.corrections.ordered


def _unit(objective: Expr) -> float:
    """The largest coefficient of an objective, which shows its currency."""
    return float(np.abs(objective.coefficients).max(initial=0)) or 1.0


def _just_above(value: float, objective: Expr) -> float:
    return value + max(1e-7 * abs(value), 1e-10 * _unit(objective))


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
    settings = replace(study.settings, power="transport", gas="transport", gap=1e-7)
    free = replace(study, case=without_limits(study.case), settings=settings)
    network = free.network(None)
    minimise(network.model, _sum(network, network.rates["operating"]))
    try:
        return free.solve_model(network).solution.objective
    except Infeasible:
        raise InfeasibleError(explain_infeasibility(study, None)) from None


def limit_co2(model: linopy.Model, case: Case, scenarios: xr.Dataset, tonnes: float) -> None:
    """Hold the expected CO2 of the mean year to `tonnes`."""
    span = year_weights(case).get("span_years", xr.DataArray(1.0))
    hours = labelled(case, "levels").hours * scenarios.probability * span / span.sum()
    mean = (model.variables["co2_t_per_h"] * (hours / hours.sum())).sum()
    model.add_constraints(mean <= tonnes / float(hours.sum()), name="co2_of_the_front")
