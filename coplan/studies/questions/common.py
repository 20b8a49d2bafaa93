"""What the questions share: one study, and one way to run whatever is derived from it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from coplan.case.case import Case
from coplan.case.settings import FEWER_HOURS, STUDY
from coplan.case.years import Builds
from coplan.errors import InfeasibleError, InputError
from coplan.planning.derive import over_scenarios, warn_of_unused, with_settings
from coplan.planning.loop import reduced, run_study
from coplan.planning.over_draws import with_draws
from coplan.planning.progress import Tracker
from coplan.planning.screening import NOTICEABLE_MW
from coplan.planning.study import Study
from coplan.planning.to_result import DRAWS_GIVEN_UP
from coplan.result import Result
from coplan.results.text import build_names
from coplan.solve.deadline import Deadline
from coplan.uncertainty.draws import all_draws

COSTS = ["total_cost", "investment_cost", "operating_cost", "lost_load_cost"]
_OF_ONE_RUN = ("method", "time_limit", "verify", "certify", "workers", *FEWER_HOURS, "full_year")
"""The settings that say how a result was solved, and not what was."""


@dataclass(frozen=True)
class Runner:
    """The arguments of `plan` that say where a study runs."""

    scheduler: Any = None
    checkpoint: Any = None
    resume: bool = False

    def run(self, study: Study, fixed: Builds | None = None, *, task: str) -> Result:
        """Plan a study, or operate `fixed` in it, as `plan` and `evaluate` do. The progress names the `task`."""
        return run_study(restarted(study, task), fixed, self.scheduler, self.checkpoint, self.resume)

    def attempt(self, study: Study, fixed: Builds | None = None, *, task: str) -> Result | None:
        """As `run`, with None where there is no solution for some draw, or `fixed` fails an outage."""
        try:
            result = self.run(replace(study, diagnose=False), fixed, task=task)
        except InfeasibleError:
            return None
        insecure = fixed is not None and failed_outages(result.contingencies)
        return None if insecure or DRAWS_GIVEN_UP in result.notices else result


def restarted(study: Study, task: str) -> Study:
    """The study with its whole time limit ahead of it, for the `task` that its progress is to name."""
    study.tracker.display.begin(task)
    return replace(study, deadline=Deadline(study.settings.time_limit), tracker=Tracker(study.tracker.display))


def unchecked(arguments: Mapping[str, Any], case: Case) -> dict[str, bool]:
    """The defaults of a question: no exact check, unless a certificate or linepack needs one."""
    linepack = (
        getattr(case, "study", {}).get("linepack") if arguments.get("linepack") is None else arguments["linepack"]
    )
    return {"verify": bool(arguments.get("certify") or linepack), "certify": False}


def prepare(case: Case, arguments: Mapping[str, Any]) -> tuple[Study, Runner]:
    """The study that `plan` would run with these keyword arguments, with its scenarios chosen.

    Plans are compared in one linear model, so none is checked and repaired unless that is asked for.
    """
    settings = {**unchecked(arguments, case), **arguments}
    if settings.get("full_year"):
        warn_of_unused(settings, ["full_year"], "this question compares plans on the levels that they were made on")
    runner = Runner(**{name: settings.pop(name) for name in ("scheduler", "checkpoint", "resume") if name in settings})
    hook, listener = settings.pop("constraints", None), settings.pop("progress", None)
    return reduced(Study.prepare(case, settings, hook, listener)), runner


def as_planned(study: Study, result: Result) -> Study:
    """The study over what `result` was planned for in the end, so that other plans are compared with it there."""
    study = with_settings(study, directions=result.settings["directions"])
    if result.is_over_draws:
        return replace(study, scenarios=result.scenarios)
    return over_scenarios(study, result.scenarios)


def study_of(result: Result, question: str, arguments: Mapping[str, Any]) -> tuple[Study, Runner]:
    """The study that made `result`, with keyword `arguments` in place of its own."""
    if not isinstance(result, Result) or result.study != "plan":
        raise InputError(f"{question}: expected the result of plan or evaluate")
    if result.settings.get("constraints") and result.constraints is None and "constraints" not in arguments:
        raise InputError(
            f"{question}: the result was made with constraints, which are not saved with it; "
            "give the same function as constraints=, or constraints=None to leave them out"
        )
    if fewer := [name for name in FEWER_HOURS if arguments.get(name) is not None]:
        raise InputError(
            f"{question}: takes no {fewer[0]}, since it works on the result's own levels; "
            "give it the result of evaluate on the levels that you want"
        )
    settings = {field.name: result.settings.get(field.name) for field in STUDY if field.name not in _OF_ONE_RUN}
    settings |= {name: value for name, value in arguments.items() if value is not None}
    settings["constraints"] = arguments.get("constraints", result.constraints)
    if arguments.get("scenarios") is not None or arguments.get("seed") is not None or arguments.get("all_draws"):
        return prepare(result.case, settings)
    study, runner = prepare(result.case, {**settings, "scenarios": 1, "all_draws": False})
    study = over_scenarios(study, result.scenarios)
    if result.is_over_draws:
        study = with_settings(study, all_draws=settings["all_draws"])
        study = with_draws(study, all_draws(study.case, study.scenarios, study.settings.seed))
    return study, runner


def failed_outages(contingencies: pd.DataFrame | None) -> set[str]:
    """The outages that lose load which must be served, or have a probability and leave no operating point."""
    if contingencies is None or contingencies.empty:
        return set()
    forbidden = contingencies.probability.isna() & ~contingencies.secure.astype(bool)
    unbalanced = (contingencies.probability > 0) & (contingencies.unbalanced_mva > NOTICEABLE_MW)
    return set(contingencies.outage[forbidden | unbalanced])


def row_of(result: Result | None) -> dict[str, Any]:
    """A result's costs, bound and builds. With no result, the cost is infinite."""
    if result is None:
        return {**dict.fromkeys(COSTS, np.nan), "total_cost": np.inf, "lower_bound": np.inf, "builds": ""}
    builds = "; ".join(build_names(result.builds))
    row = {"total_cost": result.total_cost, **result.costs, "lower_bound": result.lower_bound, "builds": builds}
    if full_year := result.figures.get("full_year"):
        row |= {"full_year_cost": full_year["total_cost"], "full_year_unserved_mwh": full_year["unserved_mwh"]}
    if "certificate" in result.figures and (check := result.exact_check) is not None:
        exact = {"exact_cost": check.total_cost, "exact_lower_bound": check.lower_bound}
        row |= {name: np.nan if value is None else value for name, value in exact.items()}
    return row
