"""The methods for large cases, made to run on tiny ones."""

from contextlib import ExitStack
from unittest import mock

from .trial import require

_GAP = 1e-4
"""The level method has no last step that closes a gap exactly."""
_IN_THIS_PROCESS = {"solve.isolated._may_start_processes": lambda: False}
TINY_WINDOWS = {"planning.partition._LEAST_LEVELS": 1, "planning.partition._LEAST_WINDOW": 1, **_IN_THIS_PROCESS}
ALWAYS_INTERIOR = {"solve.interior._MOST_ROWS_FOR_SIMPLEX": 0, **_IN_THIS_PROCESS}
ALWAYS_ROUNDED = {"planning.commitment._MOST_ROWS_OF_A_MILP": 0, "planning.commitment.MOST_FOR_ONE_MILP": 0}
LARGE_NETWORK = {"solve.benders.state.EMBEDDED_ROWS": 0, "solve.twostage.split._MANY_CANDIDATES": 0, **_IN_THIS_PROCESS}


def patched(limits):
    stack = ExitStack()
    for name, value in limits.items():
        stack.enter_context(mock.patch(f"coplan.{name}", value))
    return stack


def large_methods_agree(trial, dice):
    """Windows of one level, kernel search or the level method, each by simplex or interior point."""
    problem = trial.problem
    require(problem.setting("form") == "milp" and problem.setting("solver") == "highs")
    limits = TINY_WINDOWS if len(trial.case.levels) > 1 and dice.chance(0.7) else LARGE_NETWORK
    limits = {**limits, **(ALWAYS_INTERIOR if dice.chance(0.5) else {})}
    with patched(limits):
        result = problem.with_settings(method="decompose", gap=_GAP).plan()
    trial.expect_equal(f"with {', '.join(limits)}", problem.cost(result), trial.cost, 2 * _GAP)
    if result is not None:
        trial.expect_at_most("the bound against the optimum", result.lower_bound, trial.cost)
        trial.expect_at_most("the optimum against the cost", trial.cost, problem.cost(result))
