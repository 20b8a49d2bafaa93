"""Kernel search, for thousands of candidates of which few are ever worth building.

The kernel is what the relaxation builds any part of. Benders decomposition over those alone finds a good plan, and
its cuts hold for all. The relaxation is then solved again, over the groups that this has split. What is left of the
gap then lies in the whole numbers, and goes to the extensive form as a MILP.
See Angelelli, Mansini and Speranza, Computers & Operations Research 37 (2010).
"""

import contextlib

import numpy as np

from coplan.solve.benders.extensive import extensive_rows, solve_extensive_milp, solve_extensive_relaxation
from coplan.solve.benders.iterations import MasterIterations
from coplan.solve.benders.state import BendersState, violates_rows
from coplan.solve.request import Infeasible

_TRACE, _WORTH_ROUNDING_UP = 1e-3, 0.1
_ROUNDS = 2, 8, 16
"""Of masters, in each pass."""
_MOST_ROWS_OF_AN_LP, _MOST_ROWS_OF_A_MILP = 1_000_000, 250_000


def search_kernels(state: BendersState, local: np.ndarray) -> None:
    """Find a plan, a bound and cuts."""
    first, solved_for = state.first, 0
    kernel = (first.cost <= 0) | (state.hint > first.low) | (state.best is not None and state.best.x > first.low)
    for rounds in _ROUNDS:
        if state.converged or (state.relaxed and extensive_rows(state) > _MOST_ROWS_OF_AN_LP):
            break
        if len(state.groups) > solved_for:
            x, state.relaxed, solved_for = solve_extensive_relaxation(state), True, len(state.groups)
        kernel |= x > first.low + _TRACE
        high = np.where(kernel, first.high, first.low)
        state.core = 0.8 * np.minimum(x, high) + 0.2 * (first.low + np.minimum(high, x + 1)) / 2
        if not state.converged:
            # A kernel with no plan says nothing of the others.
            with contextlib.suppress(Infeasible), state.restricted(high, state.gap / 2):
                _search_kernel(MasterIterations(state, local), x, rounds)
    if state.best is not None and not state.converged and extensive_rows(state) <= _MOST_ROWS_OF_A_MILP:
        z = solve_extensive_milp(state, first.integer & (local < 0))
        if z is not None and not state.converged:
            MasterIterations(state, local).try_plan(z)


def _search_kernel(masters: MasterIterations, relaxed: np.ndarray, rounds: int) -> None:
    state, first = masters.state, masters.first
    if state.best is None and np.isnan(state.hint[first.low < first.high]).all():
        # With one cut for each group, a master would build too little.
        rounded = np.where(masters.local < 0, np.ceil(relaxed - _WORTH_ROUNDING_UP), relaxed)
        if not violates_rows(first, rounded := rounded.clip(first.low, first.high)):
            masters.try_plan(rounded)
    masters.run(rounds)
