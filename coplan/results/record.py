"""The `Record` of a study: its data, and the figures that follow from it. `coplan.Result` adds files and pictures."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import pandas as pd
import xarray as xr

from coplan.case.case import Case
from coplan.case.derived import year_index
from coplan.case.fields import suggestion
from coplan.case.words import counted
from coplan.case.years import planned_case
from coplan.errors import InputError
from coplan.results.builds import read_builds
from coplan.results.outcomes import FIGURES, means, outcomes_of
from coplan.results.statistics import operating_indices
from coplan.results.verdict import ExactCheck, judge
from coplan.solve.request import relative_gap

RESULT_FORMAT = 1


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Record:
    """A plan, what it costs, and how it runs. Money is in $/year, or over several years a present value in $."""

    study: str = "plan"
    """What made it: `plan` (or `evaluate`), `market`, `pareto` or `maintain`."""
    case: Case
    settings: dict[str, Any]
    status: str
    """`optimal` (within the gap asked for), `time_limit`, `interrupted`, or `heuristic` (ended with no proof)."""
    builds: pd.DataFrame
    """table, name, count, and the annual_cost of those units; over several years, year and present_cost too."""
    costs: pd.Series
    """investment_cost, operating_cost and lost_load_cost, each as the objective counts it."""
    lower_bound: float
    """No plan costs less in the linear model: over all the draws if `is_over_draws`, and else over the scenarios."""
    seconds: float
    operation: xr.Dataset
    """The linear model's operation, over level, scenario and component. Units are in the names."""
    scenarios: xr.Dataset
    """The factors planned over. The attribute `distance_mw` is the reduction's Kantorovich distance."""
    history: pd.DataFrame
    """The bounds as the search went on."""
    exact: xr.Dataset | None = None
    """The operation under exact physics, with `solved` and `residual_pu`; None if it was not checked."""
    repairs: int = 0
    """How often the linear model was tightened. Costs, bound and `operation` are those of the tightened model."""
    notices: tuple[str, ...] = ()
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    """What a study adds, by the name of its CSV file."""
    figures: dict[str, Any] = field(default_factory=dict)
    """What a study adds to the summary."""
    constraints: Callable[[Any], object] | None = None
    """The `constraints` that it was made with, for `explain` and `out_of_sample`. Neither saved nor pickled."""

    def __getstate__(self) -> dict[str, Any]:
        # A function may not pickle, or may not exist where the result is unpickled.
        return {**self.__dict__, "constraints": None}

    @property
    def gains(self) -> pd.DataFrame | None:
        """Of a market study: each producer's and consumer's `gain` and `cost_share`, in $."""
        return self.tables.get("gains")

    @property
    def front(self) -> pd.DataFrame | None:
        """Of a Pareto study: a row for each `plan`, with its objectives, its `builds` and whether it is `chosen`."""
        return self.tables.get("front")

    @property
    def schedule(self) -> pd.DataFrame | None:
        """Of a maintenance study: each task's `table` and `name`, and the levels of its `start` and `end`."""
        return self.tables.get("schedule")

    @property
    def switches(self) -> pd.DataFrame | None:
        """With switching: for each level, the lines that are `open` and any buses that they leave `islanded`."""
        return self.tables.get("switches")

    @property
    def contingencies(self) -> pd.DataFrame | None:
        """A row for each outage: whether it is `secure`, `worst_loading`, `load_lost_mw`. None without `security`."""
        return self.tables.get("contingencies")

    @property
    def draws(self) -> pd.DataFrame | None:
        """A row for each Monte Carlo draw: its `total_cost`, `unserved_mwh` and `loss_of_load_hours` under the plan."""
        return self.tables.get("draws")

    @property
    def is_over_draws(self) -> bool:
        """Whether the costs and the bound are over all the draws, and not only over the kept `scenarios`."""
        return bool(self.figures.get("draws", {}).get("planned_for"))

    @property
    def is_secure(self) -> bool:
        """Whether the plan withstands, in the linear model, every outage that has no probability."""
        return not (self._security or {}).get("failing")

    @property
    def _security(self) -> dict[str, Any] | None:
        if (table := self.contingencies) is None:
            return None
        failing = list(table.outage[~table.secure.astype(bool) & table.probability.isna()])
        islanding = dict(table[table.islanded != ""][["outage", "islanded"]].to_numpy())
        return {"secure": not failing, "outages": len(table), "failing": failing, "islanding": islanding}

    @property
    def total_cost(self) -> float:
        """The sum of `costs`, in $/year."""
        return float(self.costs.sum())

    @property
    def gap(self) -> float:
        """How far above the optimum the plan may be, as a share of its cost; for a market, of its net benefit."""
        if "gap_base" in self.figures:
            return max(self.total_cost - self.lower_bound, 0.0) / self.figures["gap_base"]
        return relative_gap(self.lower_bound, self.total_cost)

    @property
    def indices(self) -> pd.Series:
        """Expected losses and unserved energy in MWh/year, and the extremes of voltage and pressure."""
        indices = operating_indices(self.case, self.operation)
        if _knows_every_draw(self):
            indices.update(means(self.tables["draws"]))
        return indices

    @property
    def exact_check(self) -> ExactCheck | None:
        """Whether the plan `passed` under exact physics, and its costs there; None if it was not checked."""
        if self.exact is None:
            return None
        rare = self.scenarios.attrs.get("reduction") == "adaptive"
        check = judge(
            self.case,
            self.settings,
            self.costs,
            self.operation,
            self.exact,
            self.is_over_draws,
            rare,
            self.figures.get("exact_draws"),
        )
        if problems := self.figures.get("exact_outages", {}).get("problems"):
            check = replace(check, passed=False, problems=[*check.problems, *problems], serves_required_load=False)
        if (bound := self.figures.get("certificate", {}).get("lower_bound")) is None:
            return check
        works = check.total_cost is not None and check.serves_required_load and not exact_cost_is_estimated(self)
        return replace(check, lower_bound=bound, gap=relative_gap(bound, check.total_cost or 0.0) if works else None)

    @property
    def _exact_figures(self) -> dict[str, Any] | None:
        if (check := self.exact_check) is None:
            return None
        hidden = () if "certificate" in self.figures else ("lower_bound", "gap")
        return {name: value for name, value in asdict(check).items() if name not in hidden}

    @property
    def planned_case(self) -> Case:
        """The case once the plan is built, as of its last year: new units are in service, and no longer on offer."""
        return self.case_in(None)

    def case_in(self, year: int | None) -> Case:
        """The one-year case of a `year` of the horizon, with its demand, prices and units in service."""
        if year is not None and year not in year_index(self.case):
            raise InputError(f"year: {year!r} is outside the horizon; {suggestion(str(year), self.case.years.index)}")
        return planned_case(self.case, read_builds(self.case, self.builds, budgeted=False), year)

    @property
    def summary(self) -> dict[str, Any]:
        """What summary.json holds. A bound that was never proved is None."""
        by_asset = self.builds.groupby(["table", "name"], sort=False)
        staged = {}
        if "year" in self.builds:
            schedule = self.builds[["table", "name", "year", "count"]].to_dict("records")
            staged = {"build_years": _nested(by_asset.year.min()), "build_schedule": schedule}
        summary = {
            "coplan_result": RESULT_FORMAT,
            "study": self.study,
            "case": self.case.name,
            "status": self.status,
            "total_cost": self.total_cost,
            **self.costs.to_dict(),
            "lower_bound": self.lower_bound,
            "gap": self.gap,
            "gap_cost": self.total_cost - self.lower_bound,
            "seconds": self.seconds,
            "builds": _nested(by_asset["count"].sum()),
            **staged,
            "lower_bound_model": "the linear model"
            + (f" after {counted(self.repairs, 'repair')}" if self.repairs else ""),
            "repairs": self.repairs,
            "exact": self._exact_figures,
            "security": self._security,
            "notices": list(self.notices),
            "indices": self.indices.to_dict(),
            "scenarios": {"count": self.scenarios.sizes["scenario"], **self.scenarios.attrs},
            "settings": self.settings,
            **self.figures,
            "figures": list(self.figures),
        }
        return _plain(summary)


def stated_figures(result: Record) -> pd.Series:
    """The expected `total_cost`, `unserved_mwh` and `loss_of_load_hours` over what a plan was made for."""
    if _knows_every_draw(result):
        return means(result.tables["draws"])[list(FIGURES)]
    return means(kept_outcomes(result))[list(FIGURES)]


def exact_cost_is_estimated(result: Record) -> bool:
    """Whether its costs are over all the draws, of which only the kept ones were operated under exact physics."""
    return result.is_over_draws and "exact_draws" not in result.figures


def _knows_every_draw(result: Record) -> bool:
    return result.is_over_draws and bool(result.tables["draws"].operated.all())


def kept_outcomes(result: Record) -> pd.DataFrame:
    """The outcome in each of a result's scenarios."""
    return outcomes_of(result.operation, result.settings["objective"], result.costs.investment_cost)


def _nested(values: pd.Series) -> dict[str, dict[str, float]]:
    nested: dict[str, dict[str, float]] = {}
    for (table, name), value in values.items():
        nested.setdefault(table, {})[name] = float(value) if value % 1 else int(value)
    return nested


def _plain(value: Any) -> Any:
    """`value` in JSON's own types, which have no infinity."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
