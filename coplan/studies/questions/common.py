"""What the questions share."""

from typing import Any

import numpy as np

from coplan.case.case import Case
from coplan.case.settings import STUDY
from coplan.errors import InfeasibleError, InputError
from coplan.studies.result import Result
from coplan.studies.text import build_names

COSTS = ["total_cost", "investment_cost", "operating_cost", "lost_load_cost"]


def unchecked(settings: dict[str, Any]) -> dict[str, Any]:
    """Plans are compared in one linear model, so none is checked and repaired unless that is asked for."""
    return {"verify": False, **settings}


def settings_of(result: Result, question: str) -> dict[str, Any]:
    """The settings with which to operate other plans as `result` was."""
    if not isinstance(result, Result) or result.study != "plan":
        raise InputError(f"{question}: expected the result of plan or evaluate")
    skipped = ("method", "time_limit", "verify", "workers")
    return {field.name: result.settings.get(field.name) for field in STUDY if field.name not in skipped}


def attempt(study: Any, case: Case, *builds: Any, **settings: Any) -> Result | None:
    """`plan` or `evaluate`, with None where that has no solution."""
    try:
        return study(case, *builds, **unchecked(settings))
    except InfeasibleError:
        return None


def row_of(result: Result | None) -> dict[str, Any]:
    """A result's costs, bound and builds. With no result, the cost is infinite."""
    if result is None:
        return {**dict.fromkeys(COSTS, np.nan), "total_cost": np.inf, "lower_bound": np.inf, "builds": ""}
    builds = "; ".join(build_names(result.builds))
    return {"total_cost": result.total_cost, **result.costs, "lower_bound": result.lower_bound, "builds": builds}
