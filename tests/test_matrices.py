"""The solvers on small matrices with no network, against enumeration with SciPy."""

import itertools

import linopy
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import linprog

from coplan.solve.benders import algorithm, state
from coplan.solve.deadline import Deadline
from coplan.solve.driver import solve
from coplan.solve.request import Infeasible, Request

PLANTS, LEVELS, SCENARIOS = 3, 2, 4


class Newsvendor:
    """Buy whole units of capacity, then meet each snapshot's demand from them or at a penalty."""

    def __init__(self, seed, penalty=40.0, cap=None):
        random = np.random.default_rng(seed)
        self.price, self.cost = random.uniform(3, 30, PLANTS), random.uniform(1, 9, PLANTS)
        self.size, self.demand = random.uniform(1, 3, PLANTS), random.uniform(1, 7, (LEVELS, SCENARIOS))
        self.weight = np.outer([2.0, 0.5], random.dirichlet(np.ones(SCENARIOS) * 5))
        self.penalty, self.cap = penalty, cap

    def solve(self, method, **how):
        plant = pd.RangeIndex(PLANTS, name="plant")
        snapshots = [pd.RangeIndex(LEVELS, name="level"), pd.RangeIndex(SCENARIOS, name="scenario")]
        price, cost, size = (xr.DataArray(values, [plant]) for values in (self.price, self.cost, self.size))
        weight, model = xr.DataArray(self.weight, snapshots), linopy.Model()
        built = model.add_variables(0, 2, [plant], name="built", integer=True)
        output = model.add_variables(0, np.inf, [*snapshots, plant], name="output")
        short = model.add_variables(0, np.inf if self.penalty else 0, snapshots, name="short")
        model.add_constraints(output - built * size <= 0)
        self.balance = model.add_constraints(output.sum("plant") + short == xr.DataArray(self.demand, snapshots))
        if self.cap is not None:
            model.add_constraints((output * (weight / cost)).sum() <= self.cap)
        model.add_objective(
            (built * price).sum() + (output * (cost * weight)).sum() + (short * (weight * self.penalty)).sum()
        )
        return solve(model, weight, Request(method, 1e-7, Deadline(), 2, "highs", lambda _: None, **how))

    def operated(self, built):
        weight = self.weight.ravel()
        cap = {} if self.cap is None else {"A_ub": [np.kron(weight, [*1 / self.cost, 0])], "b_ub": [self.cap]}
        bounds = [*((0, most) for most in self.size * built), (0, None if self.penalty else 0)] * len(weight)
        balance = np.kron(np.eye(len(weight)), np.ones(PLANTS + 1))
        return linprog(
            np.kron(weight, [*self.cost, self.penalty]), A_eq=balance, b_eq=self.demand.ravel(), bounds=bounds, **cap
        )

    def best(self):
        plans = {built: self.operated(built) for built in itertools.product(range(3), repeat=PLANTS)}
        return min(
            ((self.price @ built + lp.fun, lp) for built, lp in plans.items() if lp.success), key=lambda pair: pair[0]
        )


@pytest.mark.parametrize("method", ["direct", "branch-and-cut", "masters", "cuts alone", "separable"])
@pytest.mark.parametrize("kind", [{}, {"penalty": 0.0}, {"cap": 1.5}], ids=["plain", "feasibility cuts", "linking row"])
@pytest.mark.parametrize("seed", range(3))
def test_each_method_finds_the_enumerated_optimum(seed, kind, method, monkeypatch):
    if method == "masters":
        monkeypatch.setattr(algorithm, "_MOST_FOR_BRANCH_AND_CUT", 0)
    if method == "cuts alone":
        monkeypatch.setattr(state, "EMBEDDED_ROWS", 0)
    problem = Newsvendor(seed, **kind)
    solution = problem.solve("direct" if method == "direct" else "decompose", separable=method == "separable")
    cost, lp = problem.best()
    assert solution.status == "optimal" and solution.method == ("direct" if method == "direct" else "decompose")
    assert (solution.lower_bound, solution.objective) == pytest.approx((cost, cost), rel=1e-5)
    assert solution.dual(problem.balance).to_numpy().ravel() == pytest.approx(lp.eqlin.marginals, rel=1e-5)


@pytest.mark.parametrize("method", ["direct", "decompose"])
def test_one_impossible_snapshot_makes_the_problem_infeasible(method):
    problem = Newsvendor(0, penalty=0.0)
    problem.demand[1, 2] = 2 * problem.size.sum() + 0.01
    with pytest.raises(Infeasible):
        problem.solve(method)
