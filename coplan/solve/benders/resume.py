"""A `BendersState` as plain arrays for a checkpoint, and back."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from coplan.solve.benders.algorithm import decompose
from coplan.solve.benders.cuts import CutPool
from coplan.solve.benders.partition import make_group
from coplan.solve.benders.snapshots import embed
from coplan.solve.benders.state import BendersState
from coplan.solve.checkpoint import Checkpoint, State
from coplan.solve.deadline import Deadline


def run_with_checkpoint(
    state: BendersState, fingerprint: Callable[[], str], checkpoint: Checkpoint | None, load: bool = True
) -> None:
    """`decompose`, saving to any `checkpoint` on the way; with `load`, from what that holds of this model."""
    if checkpoint is None:
        decompose(state)
        return
    model = fingerprint()
    if load and (saved := checkpoint.load(model)):
        restore(state, saved)
    state.on_progress = lambda: checkpoint.save(model, state_of(state)) if checkpoint.due else None
    decompose(state)
    if state.cuts:
        checkpoint.save(model, state_of(state))


def state_of(state: BendersState) -> State:
    """The cuts, the partition, the bound and the incumbent. A branch-and-cut tree regrows quickly from those."""
    group_of = np.zeros(len(state.problem.weights), dtype=int)
    for number, group in enumerate(state.groups):
        group_of[group.members] = number
    cuts, members = state.cuts, state.cuts.members
    return {
        "figures": np.array([state.proved, state.unit, state.round, state.relaxed]),
        "core": state.core,
        "best": np.zeros(0) if state.best is None else state.best.x,
        "group_of": group_of,
        "groups": np.array([group.family for group in state.groups]),
        "slopes": cuts.slopes.data,
        "columns": cuts.slopes.indices,
        "starts": cuts.slopes.indptr,
        "constants": cuts.constants,
        "subject": cuts.subject,
        "origin": cuts.origin,
        "sizes": np.array(list(map(len, members))),
        "members": np.concatenate(members),
    }


def restore(state: BendersState, saved: State) -> None:
    """Load `saved` into a fresh state. The incumbent's subproblems are solved again, whatever the time limit."""
    state.lower, state.unit, rounds, relaxed = saved["figures"].tolist()
    state.round, state.relaxed, state.core = int(rounds), bool(relaxed), saved["core"]
    state.groups = []
    for number, family in enumerate(saved["groups"]):
        state.groups.append(make_group(state.problem, int(family), np.flatnonzero(saved["group_of"] == number)))
    cuts = state.cuts = CutPool(len(state.core))
    cuts.constants, cuts.subject, cuts.origin = saved["constants"], saved["subject"], saved["origin"]
    entries = saved["slopes"], saved["columns"], saved["starts"]
    cuts.slopes = sparse.csr_array(entries, shape=(len(cuts), len(state.core)))
    for members in np.split(saved["members"], np.cumsum(saved["sizes"]))[:-1]:
        cuts.number_of(members)
    if len(saved["best"]):
        state.offer(saved["best"], evaluation := state.pool.evaluate(saved["best"], Deadline()))
        if not state.suits_level_method:
            embed(state, evaluation)
