"""The `Study`: a case with its checked settings and scenarios, and how its model is built and solved."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
import xarray as xr

from coplan.case.aggregation import with_fewer_hours
from coplan.case.case import Case
from coplan.case.components import require_equations
from coplan.case.derived import nominal_demand_mw, possible, reverses_with_loss
from coplan.case.features import has_continuous_candidates
from coplan.case.gases import linepack_constant
from coplan.case.outages import Contingency, timed_outages
from coplan.case.periods import periods_of, what_links_levels
from coplan.case.profiles import has_weather
from coplan.case.settings import Settings
from coplan.case.words import listing
from coplan.case.years import Builds, timing_doubts
from coplan.errors import InputError, StoppedError, Unbounded, import_extra, warn
from coplan.model.corrections import Corrections
from coplan.model.investment import build_variables
from coplan.model.network import Aim, Hook, Network, build_network
from coplan.planning.commitment import solve_committed
from coplan.planning.operation import Reading, read_operation, read_solution
from coplan.planning.partition import partition
from coplan.planning.progress import Display, Listener, Tracker
from coplan.planning.size import refuse_if_too_large
from coplan.planning.windows import Windows, can_be_built_apart, has_tangents, in_windows, prefers_windows
from coplan.solve.checkpoint import Checkpoint
from coplan.solve.deadline import Deadline, stopping_on_interrupt
from coplan.solve.direct import check_solver
from coplan.solve.driver import Solution, solve
from coplan.solve.parallel.cluster import connected
from coplan.solve.parallel.threads import available_cores
from coplan.solve.request import ROUNDING, FrontProgress, Infeasible, Progress, Request
from coplan.uncertainty.scenarios import make_scenarios, scenario_count

_LEAST_SECURE_DEMAND_MW = 1.0
WIDENING = 8.0
_MOST_WIDENING = WIDENING**5
_DAYS_FOR_A_START = 28


@dataclass(frozen=True)
class Solved:
    """One model, solved and read."""

    study: "Study"
    builds: Builds
    operation: xr.Dataset
    solution: Solution
    contingencies: pd.DataFrame | None = None
    notices: tuple[str, ...] = ()
    reaches_stand_in: bool = False
    understated_cost: float = 0.0
    """What the tangents miss of the quadratic costs."""
    outcomes: pd.DataFrame | None = None
    """If the plan was made for all the draws, its outcome in each. The `operation` is then of those that are kept."""
    trial: pd.DataFrame | None = None
    """If it was not, its outcome in each draw that it was tried on."""


@dataclass(frozen=True)
class Study:
    """Everything that defines a run. Every study, question and repair is one of these, or a copy with a change."""

    case: Case
    settings: Settings
    scenarios: xr.Dataset
    hook: Hook | None
    tracker: Tracker
    deadline: Deadline
    corrections: Corrections = field(default_factory=Corrections)
    client: Any = None
    checkpoint: Checkpoint | None = None
    aim: Aim = "cost"
    maintained: bool = False
    separable: bool = False
    """Whether the model falls into independent parts once the plan is given."""
    diagnose: bool = True
    """Whether to search for the reason if there is no plan."""
    contingencies: tuple[Contingency, ...] = ()
    """The contingencies that are in the model so far."""
    by_transport: frozenset[Contingency] = frozenset()
    """Those of them whose gas network has no pressures, as screening has not shown those to matter."""
    first_plan: bool = False
    """Whether the search may end with the first plan that it finds."""
    warm_start: Builds = field(default_factory=dict)
    """A plan to try first."""
    floor: float = -math.inf
    """The lower bound of a model that relaxes this one."""
    cutoff: float = math.inf
    """A cost above which a plan is of no use."""
    draws: xr.Dataset | None = None
    """The draws that `scenarios` stand for, if the plan is to be made for those."""
    gave_up_draws: bool = False
    """Whether it has none because they could not all be served."""
    repairs: int = 0
    """How often the exact check has led to `corrections`."""
    provisional: bool = False
    """Whether only the plan and its bound or cost are wanted, so that estimates of the draws' costs will do."""
    integers: Mapping[str, xr.DataArray] = field(default_factory=dict)
    """Of the last solve, the integers that all scenarios share: builds, gas directions and switches."""
    co2_shadow_price: xr.DataArray | float = 0.0
    """Of the last solve, what the cap on CO2 adds to its price, in $/t."""
    rule_duals: Mapping[str, xr.DataArray] = field(default_factory=dict)
    """Of the last solve, the duals of the constraints that span the levels."""
    full_case: Case | None = None
    """The case with all its levels, if `case` has fewer hours."""
    decided: Builds = field(default_factory=dict)
    """Builds that are held while the others are chosen; NaN for those."""
    commitment: Mapping[str, xr.DataArray] = field(default_factory=dict)
    """The units that run and start, by the name of their variable, if those are given."""
    has_own_directions: bool = True
    """Whether the planner has set `directions`."""
    whole_units: bool = True
    """Whether the plan is operated with whole units in the end. If not, its cost is a lower bound."""

    @classmethod
    def prepare(cls, case: Case, given: Mapping[str, Any], hook: Hook | None, listener: Listener | None) -> "Study":
        """Check the arguments, start the clock and make the scenarios."""
        require_case(case)
        tracker = Tracker(Display.of(listener))
        for doubt in timing_doubts(case):
            warn(doubt)
        if hook is not None and not callable(hook):
            raise InputError("constraints: expected a function that takes the linopy model")
        settings = Settings.resolve({"security": "listed" if len(case.contingencies) else "none", **case.study}, given)
        check_solver(settings.solver, settings.form, settings.solver_options)
        require_equations(case)
        if settings.form != "milp":
            import_extra("pyscipopt", "scip")
        if settings.switching and not case.lines.switchable.any():
            raise InputError("setting switching: no line is switchable; set that column to 1 for some")
        if settings.dispatch == "scheduled" and case.generators.schedule_mw.isna().all():
            raise InputError("setting dispatch: no generator has a schedule_mw; fill in that column, or use free")
        if settings.dispatch == "scheduled":
            _check_schedules(case)
        _refuse_gaining_links(case)
        if settings.security != "none":
            _warn_if_tiny(case)
        for doubt in settings.idle(given):
            warn(doubt)
        if (
            "margin" in case.reserve
            and (stores := case.stores.query("place.str.startswith('bus:')")).capacity_credit.isna().any()
        ):
            names = listing(stores.index[stores.capacity_credit.isna()])
            warn(
                f"stores, column capacity_credit: is empty for {names}, so they do not count toward the reserve margin"
            )
        if (linked := what_links_levels(case, False)) and len(case.levels) > 1 and (case.levels.period == "").all():
            warn(f"levels, column period: is empty, so {listing(linked)} cannot link any levels; give them a period")
        if settings.linepack or len(case.stores):
            _warn_of_uneven_weights(case)
        if case.years.empty and case.shares.earliest_year.count():
            warn("shares: the case has no years table, so earliest_year has no effect")
        if has_weather(case) and (unused := [key for key in ("load_std", "wind_std") if case.uncertainty.get(key)]):
            warn(f"[uncertainty] {listing(unused)}: the plan is made for the weather years alone, with no draws")
        settings = _for_linepack(case, settings) if settings.linepack else settings
        deadline, fewer = Deadline(settings.time_limit), with_fewer_hours(case, settings)
        refuse_if_too_large(fewer, settings, in_windows(fewer, settings, hook))
        scenarios = make_scenarios(case, settings.scenarios, settings.seed)
        study = cls(fewer, settings, scenarios, hook, tracker, deadline, full_case=None if fewer is case else case)
        study = replace(study, has_own_directions=given.get("directions") is not None or "directions" in case.study)
        # Plans are ruled out by their relaxed cost, so coarse tangents would leave many to try.
        return replace(study, corrections=Corrections(cost_tangents=3)) if settings.linepack else study

    @property
    def is_uncertain(self) -> bool:
        """Whether the case has more than its mean to plan for."""
        return scenario_count(self.case, 2) > 1

    def network(self, fixed: Builds | None) -> Network:
        """The model of this study."""
        inputs = self.case, self.settings, self.scenarios
        network = build_network(
            *inputs,
            fixed,
            self.corrections,
            self.contingencies,
            self.aim,
            self.maintained,
            self.full_case,
            self.by_transport,
        )
        if self.hook is not None:
            self.hook(network.model)
        return network

    def silent(self) -> "Study":
        """A copy for a side calculation, which reports no progress and keeps no checkpoint."""
        return replace(
            self, tracker=Tracker(), checkpoint=None, warm_start={}, floor=-math.inf, first_plan=False, cutoff=math.inf
        )

    def on_highs(self) -> "Study":
        """A copy that is solved by HiGHS, by whichever method suits its model."""
        settings = self.settings
        options = settings.solver_options if settings.solver == "highs" else {}
        return replace(self, settings=replace(settings, solver="highs", method="auto", solver_options=options))

    def request(self) -> Request:
        """How to solve it."""
        settings = self.settings
        workers = settings.workers or available_cores()
        how = settings.method, settings.gap, self.deadline, workers, settings.solver
        hint = build_variables(self.warm_start)
        if hint:
            # On a large network, finding the plan's gas directions again would take most of the search.
            hint = {**self.integers, **hint}
        return Request(
            *how,
            self.report,
            self.client,
            self.checkpoint,
            hint,
            pinned={**build_variables(self.decided), **self.commitment},
            floor=self.floor,
            cutoff=self.cutoff,
            first_plan=self.first_plan,
            form=settings.form,
            separable=self.separable,
            operates_by_simplex=not has_tangents(self.case, settings),
            needs_prices=not self.provisional,
            options=settings.solver_options,
            schedule=("task_start", "task_active", "line_open"),
        )

    @contextmanager
    def running(self, scheduler: Any) -> Iterator["Study"]:
        """This study, connected to any `scheduler`, while Ctrl-C asks it to stop."""
        with connected(scheduler) as client, stopping_on_interrupt(self.deadline):
            yield replace(self, client=client)

    def report(self, progress: Progress | FrontProgress) -> None:
        """Record where the search stands, and tell the listener."""
        if isinstance(progress, Progress) and progress.lower_bound < self.floor:
            progress = replace(progress, lower_bound=min(self.floor, progress.upper_bound))
        # A search may run on a clock of its own.
        self.tracker.report(replace(progress, seconds=self.deadline.elapsed))

    def operate(self, network: Network, **how: Any) -> tuple[xr.Dataset, Solution]:
        """Solve and read a model, with `how` in place of parts of the `request`."""
        solution = self._solution(network, **how)
        return read_operation(network, solution), solution

    def _solution(self, network: Network, **how: Any) -> Solution:
        request = replace(self.request(), single_snapshot=network.work.hours.size == 1, **how)
        # An interior point stalls on the energies of large seasonal stores.
        is_seasonal = bool((self.case.stores.cycle != "period").any())
        request = replace(request, operates_by_simplex=request.operates_by_simplex and is_seasonal)
        by_level = request.separable or self.maintained or self.settings.switching
        parts = partition(network, for_benders=not by_level)
        return solve(network.model, parts.weights, request, parts.joined, network.work.curves, parts.handed_over)

    def _model(self, fixed: Builds | None) -> Network | Windows:
        """The model whole, or as windows of time that are built apart."""
        case, settings = self.case, self.settings
        is_plain = not (self.hook or self.contingencies or self.maintained or self.separable)
        wanted = is_plain and prefers_windows(
            case, settings, self.scenarios.sizes["scenario"], fixed, bool(self.client)
        )
        if wanted and can_be_built_apart(case, settings, self.corrections):
            return Windows(case, settings, self.scenarios, fixed, self.corrections, self.aim, self.full_case)
        return self.network(fixed)

    def solve(self, fixed: Builds | None) -> Solved:
        """Build, solve and read the model. Raises `Infeasible` or `StoppedError`.

        Where an empty limit's stand-in turns out to matter, it is widened and the model is solved again.
        """
        study, network = self, self._model(fixed)
        try:
            solved = self._solve_network(network, fixed)
        except Infeasible:
            if self.corrections.widening > 1 or not network.has_stand_ins:
                raise
            study = self.widened(WIDENING**2)
            solved = study._solve_network(study._model(fixed), fixed)
        while solved.reaches_stand_in and study.deadline.left:
            wider = study.widened(WIDENING)
            if wider._confirms(solved, fixed):
                break
            if wider.corrections.widening > _MOST_WIDENING:
                raise Unbounded(
                    "the cost has no lower limit: it falls for as long as a flow with no limit grows; "
                    "give limits to the links, compressors and plants that have a negative cost or can burn energy"
                )
            study, solved = wider, wider._solve_network(wider._model(fixed), fixed)
        return solved

    def widened(self, factor: float) -> "Study":
        """A copy whose stand-in limits are wider by a `factor`."""
        corrections = replace(self.corrections, widening=self.corrections.widening * factor)
        return replace(self, corrections=corrections, floor=-math.inf)

    def _confirms(self, solved: Solved, fixed: Builds | None) -> bool:
        """Whether the plan's cost here lies within its earlier bounds, so that the stand-in limits did not matter."""
        again, first = replace(self.silent(), deadline=Deadline()), solved.solution
        # Continuous capacity is built up to a stand-in limit and no further, so it must be sized again.
        plan = fixed if has_continuous_candidates(self.case) else solved.builds
        try:
            second = again._solve_network(again._model(plan), plan).solution
        except Infeasible:
            return False
        rounding = 10 * ROUNDING * abs(first.objective)
        return first.lower_bound - rounding <= second.objective and second.lower_bound <= first.objective + rounding

    def _solve_network(self, network: Network | Windows, fixed: Builds | None) -> Solved:
        settings = self.settings
        if isinstance(network, Windows):
            if (found := network.solve(self._request_with_a_start(fixed))) is not None:
                return self._solved(*found)
            network = self.network(fixed)
        if not settings.switching or self.maintained:
            return self._solve_whole(network)
        # Given the plan, each level's switching is a separate problem. Switches that gain nothing are closed.
        planned = self._solve_whole(network) if fixed is None else None
        by_level = (self if planned is None else replace(self.silent(), deadline=Deadline())).on_highs()
        how = {"separable": True, "idle": ("line_open",), "gap": settings.gap / (1 if planned is None else 10)}
        operated = by_level.solve_model(network if planned is None else self.network(planned.builds), **how)
        return operated if planned is None else replace(planned, operation=operated.operation)

    def _solve_whole(self, network: Network) -> Solved:
        return solve_committed(self, network) if network.work.commitments else self.solve_model(network)

    def solve_model(self, network: Network, **how: Any) -> Solved:
        """As `solve`, for a model that is built already."""
        solution = self._solution(network, **how)
        return self._solved(solution, read_solution(network, solution))

    def _solved(self, solution: Solution, read: Reading) -> Solved:
        study = replace(
            self, integers=read.integers, co2_shadow_price=read.co2_shadow_price, rule_duals=read.rule_duals
        )
        return Solved(
            study, read.builds, read.operation, solution, None, (), read.reaches_stand_in, read.understated_cost
        )

    def _request_with_a_start(self, fixed: Builds | None) -> Request:
        """From the plan and the prices of a few representative days, with whole numbers relaxed."""
        request, days = self.request(), min(len(self.case.levels) // (24 * 8), _DAYS_FOR_A_START)
        if days < 3 or (request.checkpoint and request.checkpoint.is_resuming):
            return request
        if fixed is not None and self.rule_duals:
            return replace(request, duals=self.rule_duals)
        with suppress(InputError, Infeasible, StoppedError, Unbounded):
            fewer = with_fewer_hours(self.case, replace(self.settings, days=days, weeks=None, segments=None))
            full_case, known = self.full_case or self.case, Corrections(widening=self.corrections.widening)
            coarse = replace(self.silent(), case=fewer, corrections=known, full_case=full_case)
            model = (network := coarse.network(fixed)).model
            how = {"relaxed": (*model.integers, *model.binaries), "deadline": self.deadline.share(0.2)}
            read = read_solution(network, coarse._solution(network, method="direct", **how))
            return replace(request, hint=build_variables(self.warm_start or read.builds), duals=read.rule_duals)
        return request


def require_case(case: object) -> None:
    """Raise `InputError` for anything but a case."""
    if not isinstance(case, Case):
        raise InputError(f"expected a Case, not {type(case).__name__}; open it with coplan.load_case first")


def _check_schedules(case: Case) -> None:
    scheduled = case.generators.query("schedule_mw == schedule_mw and covers_losses == 0")
    if len(switched := scheduled.index[scheduled.committable > 0]):
        raise InputError(
            f"setting dispatch: a schedule cannot hold the committable {listing(switched)}; empty schedule_mw, or set "
            "committable to 0"
        )
    if (case.loads.profile != "").any() and "schedule_mw_profile" not in scheduled:
        warn("setting dispatch: schedules do not follow the loads' profiles; name one in a column schedule_mw_profile")


def _warn_of_uneven_weights(case: Case) -> None:
    runs, periods = case.levels.hours / case.levels.step_hours, periods_of(case)
    by_period = runs.groupby(periods.number)
    if (uneven := (by_period.max() > 1.001 * by_period.min()).to_numpy()).any():
        warn(
            f"levels: hours are not in proportion to step_hours in the period {listing(periods.names[uneven])}, so "
            "energy that is stored is counted more often in one level than in another; set step_hours to match"
        )


def _for_linepack(case: Case, settings: Settings) -> Settings:
    """The settings, without linepack if it can have no effect. Raises `InputError` for data that it lacks."""
    pipes, nodes = possible(case.pipes), case.nodes
    linked = len(periods_of(case).names) < len(case.levels) or (settings.security != "none" and timed_outages(case))
    if pipes.empty or not linked:
        warn("setting linepack: has no effect, as it needs pipes, and levels that share a period")
        return replace(settings, linepack=False)
    if len(unsized := pipes.index[linepack_constant(case)[pipes.index].isna()]):
        raise InputError(
            f"pipes, column linepack_mwh_per_bar: is needed for {listing(unsized)}; give it, or both length_km and "
            "diameter_mm"
        )
    if len(unlimited := nodes.index[nodes.p_max_bar.isna()]):
        raise InputError(
            f"nodes, column p_max_bar: is needed for linepack, which it limits; give it for {listing(unlimited)}"
        )
    return settings


def _refuse_gaining_links(case: Case) -> None:
    links = case.links
    gaining = links.index[(links.loss_fraction < 0) & reverses_with_loss(links) & ~(links.p_max_mw <= 0)]
    if len(gaining):
        raise InputError(
            f"links, column loss_fraction: is negative for {listing(gaining)}, which may run both ways and so would "
            "make energy; set p_min_mw to 0, or the loss to 0 or more"
        )


def _warn_if_tiny(case: Case) -> None:
    if 0 < nominal_demand_mw(case) < _LEAST_SECURE_DEMAND_MW:
        warn(
            "setting security: an outage that loses under 1 kW counts as withstood, which is much for this case; "
            "give its power in kW where MW is asked for, and its prices for each kWh"
        )
