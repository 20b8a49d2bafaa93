"""Choose one plan of a front by the planner's satisfaction levels."""

from typing import Any

import numpy as np
import pandas as pd

from coplan.errors import InputError

_PAPERS_LEVELS = (0.8, 1.0, 0.9)
_MAXIMISED = ("attracted_investment",)


def satisfaction_levels(given: Any, objectives: list[str]) -> list[float]:
    """One level from 0 to 1 for each objective: by default the paper's for its three, and else 1 for each."""
    if given is None:
        return list(_PAPERS_LEVELS) if len(objectives) == len(_PAPERS_LEVELS) else [1.0] * len(objectives)
    try:
        levels = np.array(given, dtype=float)
    except (TypeError, ValueError):
        levels = np.zeros(0)
    if levels.shape != (len(objectives),) or not ((levels >= 0) & (levels <= 1)).all():
        raise InputError(f"satisfaction: give a number from 0 to 1 for each of {', '.join(objectives)}; got {given!r}")
    return levels.tolist()


def with_choice(front: pd.DataFrame, objectives: list[str], levels: list[float]) -> pd.DataFrame:
    """`front`, with the `chosen` plan: that whose memberships are, at their farthest, closest to the levels.

    A membership falls linearly from 1 at an objective's best value on the front to 0 at its worst.
    """
    values = front[objectives] * [-1 if name in _MAXIMISED else 1 for name in objectives]
    membership = ((values.max() - values) / (values.max() - values.min())).fillna(1.0)
    distance = (membership - levels).abs().max(axis=1)
    memberships = {f"{name}_membership": membership[name] for name in objectives}
    return front.assign(**memberships, chosen=front.index == distance.idxmin())
