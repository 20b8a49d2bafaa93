"""One problem under test: its solves, each made once, and how figures are compared."""

import math
from functools import cached_property

from .plans import all_plans, as_builds, continuous_candidates, is_affordable, is_on_offer, plan_of
from .problem import scenarios_of
from .reserve import keeps_the_reserve

TOLERANCE = 1e-6
NONLINEAR_TOLERANCE = 1e-4
"""SCIP meets each equation only to 1e-6 p.u., and lost load multiplies that by its price."""
FINE_TANGENTS, FINE_TOLERANCE = 200, 2e-4
"""So many tangents miss a square by under 1e-4 of its largest value, wherever they stand."""
SMALLEST_COST = 1e6
"""Tolerances are shares of at least this many $: costs and revenues may cancel."""


class Failure(AssertionError):
    """A property does not hold."""


class Inapplicable(Exception):
    """A property says nothing about this problem."""


class Trial:
    def __init__(self, problem, further_settings=None):
        self.problem, self.case, self.further_settings = problem, problem.case, further_settings
        by_scip = problem.setting("form") != "milp" or problem.setting("solver") == "scip"
        self.tolerance = NONLINEAR_TOLERANCE if by_scip else TOLERANCE
        self._evaluated = {}

    @cached_property
    def planned(self):
        """What `plan` returns; None if the problem is infeasible."""
        return self.problem.plan()

    @property
    def cost(self):
        return self.problem.cost(self.planned)

    @cached_property
    def plans(self):
        """Those that `plan` may choose. Continuous capacity leaves only a few to list, with the one that it chose."""
        chosen = [plan_of(self.planned)] if self.planned is not None and continuous_candidates(self.case) else []
        return list(filter(self.allows, dict.fromkeys([*all_plans(self.case), *chosen])))

    def allows(self, plan):
        """By the rules that `evaluate` does not apply."""
        return all(rule(self.case, plan) for rule in (is_on_offer, is_affordable, keeps_the_reserve))

    @cached_property
    def every_draw(self):
        """The same problem with all that its cost is over as scenarios, whose operation a result then keeps."""
        if not self.needs_a_plan().is_over_draws:
            return self
        return Trial(self.problem.with_scenarios(scenarios_of(self.planned)), self.further_settings)

    def evaluated(self, plan):
        if plan not in self._evaluated:
            self._evaluated[plan] = self.problem.evaluate(as_builds(plan))
        return self._evaluated[plan]

    def cost_of(self, plan):
        return self.problem.cost(self.evaluated(plan))

    def needs_a_plan(self):
        require(self.planned is not None)
        return self.planned

    def expect_equal(self, what, found, expected, tolerance=None):
        if not is_close(found, expected, tolerance or self.tolerance):
            raise Failure(f"{what}: {found:,.10g} against {expected:,.10g}")

    def expect_at_most(self, what, found, limit, tolerance=None):
        if not found <= limit:
            self.expect_equal(what, found, limit, tolerance)


def require(condition):
    """State when a property applies."""
    if not condition:
        raise Inapplicable


def is_close(first, second, tolerance):
    return math.isclose(first, second, rel_tol=tolerance, abs_tol=tolerance * SMALLEST_COST)
