"""A search as plain arrays, and back."""

import numpy as np

from coplan.solve.checkpoint import State
from coplan.solve.highs import Deadline
from coplan.solve.partition import Cut, make_group
from coplan.solve.search import Search


def state_of(search: Search) -> State:
    """All that is costly to find again. An open tree is not: it regrows quickly on the cuts."""
    group_of = np.zeros(len(search.problem.blocks), dtype=int)
    for number, group in enumerate(search.groups):
        group_of[group.members] = number
    cuts, width = search.cuts, len(search.core)
    return {
        "figures": np.array([search.lower, search.unit, search.round, search.relaxed]),
        "core": search.core,
        "best": np.zeros(0) if search.best is None else search.best.x,
        "group_of": group_of,
        "groups": np.array([(group.family, group.explicit) for group in search.groups]),
        "slopes": np.reshape([cut.slope for cut in cuts], (len(cuts), width)),
        "constants": np.array([cut.constant for cut in cuts]),
        "sizes": np.array([len(cut.members) for cut in cuts], dtype=int),
        "members": np.concatenate([np.zeros(0, dtype=int), *(cut.members for cut in cuts)]),
    }


def restore(search: Search, state: State) -> None:
    """Put a saved state into a fresh search. The best plan is operated again, whatever the time limit."""
    search.lower, search.unit, rounds, relaxed = state["figures"].tolist()
    search.round, search.relaxed, search.core = int(rounds), bool(relaxed), state["core"]
    search.groups = []
    for number, (family, explicit) in enumerate(state["groups"]):
        search.groups.append(make_group(search.problem, int(family), np.flatnonzero(state["group_of"] == number)))
        search.groups[-1].explicit = bool(explicit)
    # Cuts on the same snapshots share one array, by which the search tells them from others.
    shared = {group.members.tobytes(): group.members for group in search.groups}
    members = np.split(state["members"], np.cumsum(state["sizes"]))[:-1]
    search.cuts = [
        Cut(shared.setdefault(own.tobytes(), own), float(constant), slope)
        for own, constant, slope in zip(members, state["constants"], state["slopes"], strict=True)
    ]
    if len(state["best"]):
        search.offer(state["best"], search.fleet.operate_all(state["best"], Deadline()))
