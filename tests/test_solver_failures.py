"""Solver trouble never costs the answer: failures, currencies, unbounded costs and lost clusters."""

import functools
import itertools
import os
import warnings
from dataclasses import replace

import numpy as np
import pytest
from cases import random_case, table, two_buses
from highspy import HighsModelStatus as Status
from scipy import sparse

import coplan
from coplan.case.schema import TABLES
from coplan.errors import Unbounded
from coplan.solve import driver
from coplan.solve.benders.master import Master
from coplan.solve.benders.state import BendersState
from coplan.solve.deadline import Deadline
from coplan.solve.direct import solve_lp
from coplan.solve.highs import Highs, SolverFailure
from coplan.solve.matrix import Matrix
from coplan.solve.parallel import cluster, processes
from coplan.solve.sampled.model import SampledModel
from coplan.solve.twostage.split import Recourse, Subproblem
from coplan.solve.twostage.subproblem import SubproblemSolver
from coplan.solve.twostage.warm_lp import LargeLp

EXACT = {"workers": 1, "gap": 1e-7, "verify": False}
METHODS = ("direct", "decompose")


def uncertain(**changes):
    parts = {
        "lines": table("name from_bus to_bus x_pu rating_mva max_new annual_cost", ["L", "a", "b", 0.1, 60, 2, 3e6]),
        "generators": table("name bus p_max_mw cost_per_mwh", ["cheap", "a", 200, 10], ["dear", "b", 30, 50]),
        "levels": table("name hours factor", ["l", 6000, 0.6], ["h", 2760, 1]),
        "scenarios": table("name probability power", ["a", 0.5, 0.9], ["b", 0.3, 1.1], ["c", 0.2, 1.3]),
        "lost_load": {"power_per_mwh": 1e4},
    }
    return two_buses(**{**parts, **changes})


def in_currency(case, rate):
    """`case` with every sum of money multiplied by `rate`."""
    parts = {name: {key: own * rate for key, own in getattr(case, name).items()} for name in ("lost_load", "budgets")}
    for name, schema in TABLES.items():
        frame, money = getattr(case, name), [field.name for field in schema.columns if "$" in field.unit]
        if len(frame) and money:
            parts[name] = frame.assign(**{column: frame[column] * rate for column in money})
    return case.replace(**parts)


RISK = {"risk_weight": 0.5, "risk_level": 0.9}
CURVED = table("name bus p_max_mw cost_per_mw2h", ["cheap", "a", 200, 0.1], ["dear", "b", 30, None])
POINTS = table("name generator p_mw cost_per_h", [1, "dear", 0, 5], [2, "dear", 10, 300], [3, "dear", 30, 1500])
YEARS = table("year power budget", [1, 1, 2.9e6], [2, 1.2, 3.1e6])
PRICED = {
    "cvar": (uncertain, RISK),
    "curves": (lambda: uncertain(generators=CURVED, cost_points=POINTS), {}),
    "cvar of curves alone": (lambda: uncertain(generators=CURVED, cost_points=POINTS, lost_load=None), RISK),
    "budget": (lambda: uncertain(budgets={"lines": 2.9e6}), {}),
    "year budgets": (lambda: uncertain(years=YEARS), RISK),
}


@functools.cache
def in_dollars(name):
    make, settings = PRICED[name]
    return coplan.plan(make(), method="direct", **settings, **EXACT)


def test_a_cvar_in_a_small_currency_is_feasible():
    assert coplan.plan(in_currency(uncertain(), 1e6), **RISK, **EXACT).total_cost == pytest.approx(11_103_600e6)


@pytest.mark.parametrize("rate", [1e-6, 1e7])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", PRICED)
def test_the_currency_changes_nothing(name, method, rate, monkeypatch):
    (make, settings), usual = PRICED[name], in_dollars(name)
    if method == "decompose":
        monkeypatch.setattr(driver, "_solve_directly", None)
    result = coplan.plan(in_currency(make(), rate), method=method, **settings, **EXACT)
    assert result.status == "optimal" and result.summary["builds"] == usual.summary["builds"]
    assert [result.total_cost / rate, result.lower_bound / rate] == pytest.approx([usual.total_cost] * 2, rel=1e-6)
    if not settings:
        prices = result.operation.price_per_mwh.to_numpy() / rate
        assert prices == pytest.approx(usual.operation.price_per_mwh.to_numpy(), rel=1e-6)


@pytest.mark.parametrize("rate", [1e-6, 1e7])
@pytest.mark.parametrize("how", [{"solver": "scip"}, {"form": "minlp"}])
def test_the_currency_changes_nothing_for_scip(how, rate):
    pytest.importorskip("pyscipopt")
    result = coplan.plan(in_currency(uncertain(), rate), **how, **RISK, **EXACT)
    assert result.total_cost / rate == pytest.approx(coplan.plan(uncertain(), **how, **RISK, **EXACT).total_cost)


@pytest.mark.parametrize("rate", [1e-6, 1e7])
def test_the_currency_changes_no_schedule(rate):
    case = uncertain(
        lines=table("name from_bus to_bus x_pu rating_mva", ["L", "a", "b", 0.1, 90]),
        levels=table("name hours factor", [1, 24, 1], [2, 24, 0.5], [3, 24, 0.9]),
        maintenance=table("name asset duration cost_per_level", ["t", "dear", 1, 100]),
    )
    usual, result = (coplan.maintain(in_currency(case, own), **EXACT) for own in (1, rate))
    assert list(result.schedule.start) == ["2"] and result.status == "optimal"
    assert result.total_cost / rate == pytest.approx(usual.total_cost)


def test_scenarios_share_a_matrix_in_any_currency(monkeypatch):
    families, search = [], BendersState.__init__
    monkeypatch.setattr(BendersState, "__init__", lambda *own: (families.append(len(own[1].families)), search(*own))[1])
    coplan.plan(in_currency(random_case(0), 1e7), method="decompose", power="dc", verify=False, gap=0.1, **RISK)
    assert families == [2]


def paid_to_grow(model):
    """A column that pays for itself without limit, in each snapshot."""
    mw = model.variables["generator_mw"].sel(generator="cheap", drop=True)
    model.add_objective(model.objective.expression - model.add_variables(0, coords=mw.coords).sum(), overwrite=True)


def paid_to_grow_once(model):
    model.add_objective(model.objective.expression - model.add_variables(0, name="free"), overwrite=True)


WAYS = [{"method": "direct"}, {"method": "decompose"}, {"solver": "scip"}, {"form": "minlp"}, {"form": "nlp"}]


@pytest.mark.parametrize("hook", [paid_to_grow, paid_to_grow_once])
@pytest.mark.parametrize("how", WAYS, ids=str)
def test_an_unbounded_cost_is_refused(how, hook):
    if "method" not in how:
        pytest.importorskip("pyscipopt")
    with pytest.raises(Unbounded, match="the cost has no lower limit"):
        coplan.plan(uncertain(), constraints=hook, **how, **EXACT)


def test_an_unbounded_cost_is_refused_in_independent_parts():
    case = uncertain()
    case = case.replace(lines=case.lines.assign(switchable=1, max_new=0))
    with pytest.raises(Unbounded):
        coplan.evaluate(case, {}, constraints=paid_to_grow, switching=True, **EXACT)


@pytest.mark.parametrize("how", WAYS[:4], ids=str)
def test_a_ray_does_not_hide_that_there_is_no_plan(how):
    if "method" not in how:
        pytest.importorskip("pyscipopt")

    def hook(model):
        paid_to_grow(model)
        model.add_constraints(2 * model.variables["lines_built"].sum() == 1)

    with pytest.raises(coplan.InfeasibleError):
        coplan.plan(uncertain(), constraints=hook, **how, **EXACT)


def test_a_master_that_is_unbounded_for_want_of_cuts_is_not_the_verdict():
    def hook(model):
        firm = model.add_variables(0, name="firm")
        model.add_constraints(model.variables["generator_mw"].sel(generator="cheap") >= firm)
        model.add_objective(model.objective.expression - firm, overwrite=True)

    direct, split = (coplan.plan(uncertain(), constraints=hook, method=own, **EXACT) for own in METHODS)
    assert split.total_cost == pytest.approx(direct.total_cost)


def tiny(cost=1.0, high=np.inf, integer=False, coefficient=1.0):
    """Minimise cost × (x + y), with x + coefficient × y ≥ 1."""
    rows, two = sparse.csr_array([[1.0, coefficient]]), np.ones(2)
    return Matrix(rows, np.ones(1), np.full(1, np.inf), two * cost, two * 0, two * high, two * integer > 0)


def misreport(monkeypatch, status, when):
    """Have HiGHS answer with `status` whenever `when(instance)`."""
    run = Highs._run
    monkeypatch.setattr(Highs, "_run", lambda highs, deadline: status if when(highs) else run(highs, deadline))


@pytest.mark.parametrize(("integer", "failures"), [(False, 1), (False, 5), (True, 1), (True, 3)])
def test_a_failed_solve_is_tried_in_other_ways(integer, failures, monkeypatch):
    calls = itertools.count()
    misreport(monkeypatch, Status.kUnknown, lambda _: next(calls) < failures)
    highs = Highs(tiny(integer=integer))
    assert highs.run() and highs.objective == pytest.approx(1) and highs.is_integer == integer
    assert highs.native.getOptionValue("presolve")[1] == "choose"


def test_a_verdict_of_presolve_is_checked(monkeypatch):
    misreport(monkeypatch, Status.kInfeasible, lambda highs: highs.native.getOptionValue("presolve")[1] != "off")
    assert Highs(tiny()).run()


def test_the_last_resort_blames_the_case_only_on_evidence(monkeypatch):
    misreport(monkeypatch, Status.kSolveError, lambda _: True)
    with pytest.raises(coplan.StoppedError, match=r"HiGHS failed on an LP \(Solve error\); try another"):
        Highs(tiny()).run()
    wide = replace(tiny(), rows=sparse.csr_array([[1e-6, 1e12]]))
    with pytest.raises(coplan.StoppedError, match=r"range from 1e-06 to 1e\+12"):
        Highs(wide).run()


@pytest.mark.parametrize("integer", [False, True])
def test_infeasible_or_unbounded_is_decided(integer, monkeypatch):
    misreport(monkeypatch, Status.kUnboundedOrInfeasible, lambda highs: any(highs.native.getLp().col_cost_))
    with pytest.raises(Unbounded):
        Highs(tiny(-1, integer=integer)).run()
    assert not Highs(tiny(-1, high=0, integer=integer)).run()
    with pytest.raises(SolverFailure):
        Highs(tiny(-1, high=5, integer=integer)).run()


@pytest.mark.parametrize("status", [Status.kUnknown, Status.kInfeasible])
@pytest.mark.parametrize("room", [0.499, 2])
def test_the_least_violation_decides_whether_a_subproblem_is_feasible(status, room, monkeypatch):
    lp, nothing, calls = tiny(high=room), np.zeros(0, dtype=int), itertools.count()
    shape = Recourse(lp.rows, nothing, nothing, lp.cost, {})
    block = Subproblem(shape, 1.0, sparse.csr_array([[1.0]]), lp.row_low, lp.row_high, lp.low, lp.high)
    misreport(monkeypatch, status, lambda highs: highs.native.getNumCol() == 2 and (room < 1 or not next(calls)))
    outcome = SubproblemSolver(shape).solve(block, np.zeros(1))
    assert (outcome.feasible, outcome.value) == (room > 1, pytest.approx(1 if room > 1 else 0.002))
    assert outcome.slope == pytest.approx([-1])


def masters(monkeypatch):
    """The HiGHS instances of masters, as they are made."""
    made, make = [], Master.__init__
    monkeypatch.setattr(Master, "__init__", lambda own, *rest: (make(own, *rest), made.append(own.highs))[0])
    return made


@pytest.mark.parametrize("failing", ["LP masters", "MILP masters", "masters", "subproblems"])
def test_another_method_takes_over_from_one_that_fails(failing, monkeypatch):
    usual, made = in_dollars("cvar"), masters(monkeypatch)
    fails = {
        "LP masters": lambda highs: highs in made and not highs.is_integer,
        "MILP masters": lambda highs: highs in made and highs.is_integer,
        "masters": lambda highs: highs in made,
        "subproblems": lambda highs: highs not in made and highs.native.getNumRow() < 15,
    }
    misreport(monkeypatch, Status.kUnknown, fails[failing])
    result = coplan.plan(uncertain(), method="decompose", **RISK, **EXACT)
    assert result.status == "optimal" and result.total_cost == pytest.approx(usual.total_cost)
    assert result.history.lower_bound.to_numpy().max(initial=0) <= usual.total_cost * (1 + 1e-7)


@pytest.mark.parametrize(("status", "tree"), [(Status.kUnknown, True), (Status.kInfeasible, False)])
def test_the_best_plan_outlives_a_solver_that_fails_for_good(status, tree, monkeypatch):
    case, settings = random_case(3).replace(uncertainty={"reduction": "backward"}), {"power": "dc", **EXACT}
    least, broken, offer = coplan.plan(case, method="direct", **settings).total_cost, [], BendersState.offer
    monkeypatch.setattr("coplan.solve.benders.algorithm._MOST_FOR_BRANCH_AND_CUT", 80 * tree)
    monkeypatch.setattr(BendersState, "offer", lambda *own: (offer(*own), broken.append(own[0].best))[0])
    misreport(monkeypatch, status, lambda _: any(broken))
    with pytest.warns(coplan.CoplanWarning, match="numerical trouble stopped the search"):
        result = coplan.plan(case, method="decompose", **settings)
    assert result.status == "heuristic" and result.lower_bound < least <= result.total_cost * (1 + 1e-7)


def test_a_plan_for_all_the_draws_is_named_if_the_solver_cannot_operate_it(monkeypatch):
    case = uncertain(scenarios=None, uncertainty={"samples": 40, "scenarios": 3, "load_std": 0.1})
    found, search = [], SampledModel.plan
    monkeypatch.setattr(SampledModel, "plan", lambda *own: (found.append(search(*own)), found[-1])[1])
    misreport(monkeypatch, Status.kUnknown, lambda _: any(found))
    with pytest.raises(coplan.StoppedError, match=r"HiGHS failed.*best plan found.*\ntable,name,count\n"):
        coplan.plan(case, method="decompose", **EXACT)


def test_an_integer_that_is_nearly_whole_lets_nothing_through():
    def hook(model):
        mw = model.variables["generator_mw"].sel(generator="cheap")
        model.add_constraints(mw <= 1e8 * model.variables["lines_built"].sum())

    result = coplan.plan(two_buses(), constraints=hook, method="direct", **EXACT)
    assert result.status == "optimal" and result.total_cost == pytest.approx(9.76e6)


@pytest.fixture
def local_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "protocol": "inproc://", "dashboard_address": None, "silence_logs": 50}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as started:
        yield started


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_a_lost_scheduler_costs_only_time(method, local_cluster):
    """One MILP reports when it is done, so it loses the scheduler just before the exact check."""
    settings = {"method": method, "power": "dc", "repairs": 0, "gap": 1e-6}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        usual = coplan.plan(random_case(3), **settings)
        address = local_cluster.scheduler_address
        result = coplan.plan(random_case(3), scheduler=address, progress=lambda _: local_cluster.close(), **settings)
    assert sum("goes on, on this machine" in str(own.message) for own in caught) == 1
    assert result.total_cost == pytest.approx(usual.total_cost, rel=2e-6) and result.summary["exact"]["solved"] == 6


def test_a_pool_goes_on_without_its_cluster(local_cluster):
    with cluster.connected(local_cluster.scheduler_address) as client:
        work = processes.Pool(abs, 1, client)
        assert work.map([-1, -2]) == [1, 2] and not client.lost
        local_cluster.close()
        with pytest.warns(coplan.CoplanWarning, match="on this machine"):
            assert work.map([-3, -4]) == [3, 4] and work.map([-5]) == [5]


def test_a_cluster_with_no_workers_is_given_up(local_cluster, monkeypatch):
    monkeypatch.setattr(cluster, "_NO_WORKERS_SECONDS", 0)
    monkeypatch.setattr(cluster, "_ASK_EVERY_SECONDS", 0)
    with cluster.connected(local_cluster.scheduler_address) as client:
        local_cluster.sync(local_cluster.workers[0].close)
        with pytest.warns(coplan.CoplanWarning, match="it has no workers"):
            assert processes.Pool(abs, 1, client).map([-3]) == [3]


@pytest.mark.slow
def test_a_pool_goes_on_without_a_killed_process(monkeypatch):
    monkeypatch.setattr(processes, "_SERIAL_SECONDS", -1)
    home = os.getpid()
    work = processes.Pool(lambda item: item if os.getpid() == home else os._exit(1), 2)
    with pytest.warns(coplan.CoplanWarning, match="worker process was killed"):
        assert work.map([1, 2, 3]) == [1, 2, 3]
    work.close()


def test_an_lp_that_stalls_starts_afresh(monkeypatch):
    highs, calls = Highs(tiny()), itertools.count()
    assert highs.run()
    status = highs.native.getModelStatus
    monkeypatch.setattr(highs.native, "getModelStatus", lambda: status() if next(calls) else Status.kTimeLimit)
    assert highs.run() and highs.objective == pytest.approx(1)


def never_ending(monkeypatch):
    """Have every run of HiGHS use up its time limit. Returns the method and the limit of each."""
    runs = []

    def run(native):
        runs.append(tuple(native.getOptionValue(name)[1] for name in ("solver", "time_limit")))

    monkeypatch.setattr("highspy.Highs.run", run)
    monkeypatch.setattr(
        "highspy.Highs.getModelStatus", lambda _: Status.kTimeLimit if runs[-1][1] < np.inf else Status.kUnknown
    )
    return runs


def test_every_retry_of_an_lp_ends(monkeypatch):
    runs = never_ending(monkeypatch)
    with pytest.raises(SolverFailure):
        Highs(tiny()).run()
    assert [limit for _, limit in runs] == pytest.approx([np.inf, 20, 2, 2, 2, 20])


@pytest.mark.parametrize("whole", [True, False])
def test_what_piqp_gives_up_on_ends_in_highs_too(whole, monkeypatch):
    lp, runs = tiny(), never_ending(monkeypatch)
    monkeypatch.setattr("coplan.solve.interior._MOST_ROWS_FOR_SIMPLEX", 0)
    monkeypatch.setattr("coplan.solve.interior.run_isolated", lambda *_: None)
    with pytest.raises(SolverFailure):
        if whole:
            solve_lp(lp, Deadline())
        else:
            LargeLp(lp.rows, lp.cost, {}).solve(lp.row_low, lp.row_high, lp.low, lp.high, None)
    assert [method for method, _ in runs] == ["ipm", "ipm", "simplex", "simplex", "simplex", "ipm"]
    assert max(limit for _, limit in runs) == pytest.approx(20)
