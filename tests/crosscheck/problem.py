"""A case with its settings and its constraint: all that `plan` takes."""

import math
from dataclasses import dataclass, replace

import pandas as pd

import coplan
from coplan.case.schema import COMMITTABLE, GAS_BRANCHES, TABLES, UNCERTAIN_TABLES
from coplan.case.settings import HEADER, SECTIONS, STUDY
from coplan.uncertainty.scenarios import make_scenarios

from .inputs import Inputs
from .plans import years_of
from .reserve import with_reserve_as_limits

RAMPS = ["ramp_up_mw_per_h", "ramp_down_mw_per_h", "start_min_mw", "start_max_mw", "stop_min_mw", "stop_max_mw"]
_DEFAULTS = {field.name: field.default for field in STUDY}


@dataclass(frozen=True)
class Constraint:
    """A planner's own limit on one component's variable, to pass as `constraints`."""

    variable: str
    table: str
    name: str
    sign: str
    limit: float

    def __call__(self, model):
        variable = model.variables[self.variable].sel({TABLES[self.table].dim: self.name})
        model.add_constraints(1 * variable, self.sign, self.limit, name="the planner's own")

    @property
    def is_on_builds(self):
        return self.variable.endswith("_built")


@dataclass(frozen=True)
class Problem:
    """A rewritten problem's costs are in `currency` times the original's, and leave out what is `paid` already."""

    case: coplan.Case
    settings: dict
    constraint: Constraint | None = None
    currency: float = 1.0
    paid: float = 0.0

    @property
    def keywords(self):
        return {**self.settings, **({"constraints": self.constraint} if self.constraint else {})}

    def plan(self):
        """The result, or None if there is no plan."""
        return _for_all_draws(unless_infeasible(coplan.plan, self.case, **self.keywords))

    def evaluate(self, builds):
        """The result, or None if the plan cannot be operated."""
        return _for_all_draws(unless_infeasible(coplan.evaluate, self.case, builds, **self.keywords))

    def cost(self, result):
        """A result's total in the original's money. It is infinite if `plan` may not choose that operation.

        `evaluate` also operates a plan that fails its outages, and both turn to a gas direction for each snapshot
        where those for each level are infeasible.
        """
        if result is None or not withstands_outages(result):
            return math.inf
        if result.settings["directions"] != self.setting("directions"):
            return math.inf
        return result.total_cost / self.currency + self.paid

    def setting(self, name):
        return {**_DEFAULTS, **self.case.study, **self.settings}[name]

    def with_settings(self, **settings):
        """None restores a setting's default."""
        in_the_case = {name: None for name, value in settings.items() if value is None and name in self.case.study}
        problem = self.with_parts(study=in_the_case) if in_the_case else self
        given = {name: value for name, value in {**self.settings, **settings}.items() if value is not None}
        return replace(problem, settings=given)

    def with_parts(self, **parts):
        return replace(self, case=self.case.replace(**parts))

    def with_cells(self, table, name, /, **cells):
        return replace(self, case=self.case.edit(table, name, **cells))

    def with_row(self, table, name, /, **cells):
        rows = [*getattr(self.case, table).reset_index().to_dict("records"), {"name": name, **cells}]
        return self.with_parts(**{table: pd.DataFrame(rows, dtype=object)})

    def with_scenarios(self, scenarios):
        """With the `scenarios` of a result as the case's own table. A reserve margin stays that of the old mean."""
        probability = scenarios.probability.to_series()
        columns = {"probability": probability / probability.sum()}
        for table in UNCERTAIN_TABLES:
            names = getattr(self.case, table).index
            factors = scenarios[f"{TABLES[table].dim}_factor"].to_pandas()
            columns |= {f"{table}:{name}": column for name, column in factors.items() if name in names}
        parts = {"scenarios": pd.DataFrame(columns).rename_axis("name")}
        if "weather_share" in scenarios:
            parts["profiles"] = _profiles_in(Inputs(self.case, scenarios))
        case = with_reserve_as_limits(self.case).replace(**parts)
        return replace(self, case=case).with_settings(scenarios=None, all_draws=None)

    @property
    def commits(self):
        return any(getattr(self.case, table).committable.any() for table in COMMITTABLE)

    @property
    def has_ramps(self):
        return any(getattr(self.case, table)[RAMPS].notna().any(axis=None) for table in COMMITTABLE)

    @property
    def links_levels(self):
        """Whether a level's operation depends on that of the level before."""
        return bool(len(self.case.stores)) or self.commits or self.has_ramps or self.setting("linepack")

    @property
    def has_yearly_rules(self):
        """Whether a limit holds for the sum over a year's levels."""
        return "cap_t" in self.case.carbon or bool(len(self.case.shares) or self.case.limit_terms.per_mwh.any())

    @property
    def chooses_scenarios(self):
        """Whether its scenarios are sampled or reduced, and so depend on the sizes of the loads and wind farms."""
        if listed := len(self.case.scenarios):
            return 1 < (self.setting("scenarios") or listed) < listed
        return bool(self.case.uncertainty.get("load_std") or self.case.uncertainty.get("wind_std"))

    @property
    def has_discrete_operation(self):
        """Whether operating a given plan is more than an LP: it has switches, directions, commitment or losses."""
        case = self.case
        gas_links = any(len(getattr(case, table)) for table in GAS_BRANCHES)
        return bool(
            self.setting("switching")
            or self.commits
            or self.setting("form") != "milp"
            or (self.setting("power") == "dc-losses" and case.lines.r_pu.any())
            or (self.setting("gas") == "weymouth" and gas_links)
            or case.links.loss_fraction.any()
            or case.compressors.fuel_fraction.any()
        )

    def __str__(self):
        parts = [f"{field.name} = {getattr(self.case, field.name)}" for field in HEADER]
        parts += [f"[{section}] {values}" for section in SECTIONS if (values := getattr(self.case, section))]
        parts += [f"keywords: {self.keywords}"]
        for name, table in TABLES.items():
            if len(rows := getattr(self.case, name)):
                defaults = {column: field.default for column, field in table.fields.items()}
                given = [c for c in rows if (rows[c].notna() & ~rows[c].isin(["", defaults.get(c)])).any()]
                parts.append(f"\n{rows[given].rename_axis(None).rename_axis(columns=name).to_csv(index_label=name)}")
        return "\n".join(part.rstrip() for part in parts)


def _profiles_in(inputs):
    """With a column for each of the scenarios, in each year."""
    columns, years = {}, years_of(inputs.case)
    for name in dict.fromkeys(column.partition("@")[0] for column in inputs.case.profiles):
        for year, values in zip(years, inputs.profile(name), strict=True):
            for scenario, own in zip(inputs.scenarios.scenario.to_numpy(), values.T, strict=True):
                columns[f"{name}@{scenario}" + (f"@{year}" if year else "")] = own
    return pd.DataFrame(columns, inputs.case.levels.index)


def unless_infeasible(study, *arguments, **keywords):
    try:
        return study(*arguments, **keywords)
    except coplan.InfeasibleError:
        return None


def _for_all_draws(result):
    """None for a result that had to give up the draws which it was to be made for."""
    return None if result is None or any("cannot all be served" in notice for notice in result.notices) else result


def scenarios_of(result):
    """What a result's cost is over: all the draws, or the scenarios that it keeps."""
    if not result.is_over_draws:
        return result.scenarios
    return make_scenarios(result.case, len(result.draws), result.settings["seed"])


def withstands_outages(result):
    """Whether it loses no load that it must serve, and can be run after every outage that has a probability."""
    return result.is_secure and not any("the cost leaves out" in notice for notice in result.notices)
