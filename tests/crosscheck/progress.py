"""One account of progress runs through a whole call, and ends with its result."""

import numpy as np

from .trial import Failure, require


def progress_is_one_account(trial, dice):
    """On the cases drawn for it, with the exact check and any repair."""
    require(trial.further_settings["progress"])
    trial.needs_a_plan()
    seen = []
    result = trial.problem.with_settings(verify=True, repairs=2, progress=seen.append).plan()
    require(result is not None)
    check_progress(seen, result)


def check_progress(seen, result):
    """`seen` is what the listener was told."""
    history = result.history
    if history.to_dict("list") != {name: [getattr(each, name) for each in seen] for name in history}:
        raise Failure(f"the history's {len(history)} rows differ from the {len(seen)} reports")
    for name in ("seconds", "round"):
        if not history[name].is_monotonic_increasing:
            raise Failure(f"the history's {name} go back: {history[name].round(3).tolist()}")
    if not np.isfinite(history.upper_bound).is_monotonic_increasing:
        raise Failure(f"the history loses its plan: {history.upper_bound.tolist()}")
    last = history.iloc[-1]
    if (last.stage, last.lower_bound, last.upper_bound) != ("done", result.lower_bound, result.total_cost):
        raise Failure(f"the history ends with {last.to_dict()}, against {result.lower_bound}, {result.total_cost}")
    if (history.stage == "done").sum() > 1 or last.seconds > result.seconds:
        raise Failure("the history ends more than once, or after the run")
    if result.exact is not None and "check" not in set(history.stage):
        raise Failure("the history leaves out the exact check")
