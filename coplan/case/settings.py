"""The sections of case.toml, and the settings of a study. Flags and keyword arguments come from here."""

import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from coplan.case.fields import Field, choice, count, number, suggestion
from coplan.case.schema import ASSETS, CARRIERS, POSITIVE
from coplan.errors import InputError

MOST_SAMPLES = 100_000
FEWER_HOURS = ("days", "weeks", "segments")
_SEED_LIMIT = 2**31 - 1

STUDY = (
    choice("power", "Model of the power network.", "linear-ac", "dc", "dc-losses", "transport"),
    choice("gas", "Model of the gas network.", "weymouth", "transport"),
    Field("linepack", "flag", "Let the gas that the pipes hold link the levels of a period.", default=False),
    choice("objective", "What to minimise; `investment` leaves out running costs.", "total", "investment"),
    Field(
        "security",
        "choice",
        "Outages to withstand, with any that the case lists. Default: `listed` if it lists some, else `none`.",
        choices=("none", "lines", "all", "listed"),
    ),
    Field("corrective", "flag", "Allow redispatch after the outage of a line.", default=False),
    choice("dispatch", "Whether generators keep to their `schedule_mw`.", "free", "scheduled"),
    Field("switching", "flag", "Open switchable lines in the levels where that pays.", default=False),
    count("max_open", "Most switchable lines open at once. Default: any number."),
    number("loss_price", "$/MWh", "Price on line losses, counted under either objective.", 0.0, low=0),
    number("risk_weight", "", "Weight of the running cost's CVaR; its mean has the rest.", 0.0, low=0, high=0.99),
    number("risk_level", "", "The CVaR is the mean of the scenarios beyond this quantile.", 0.95, low=0, high=0.9999),
    choice("form", "Piecewise-linear DC flow, or its exact sine form, solved by SCIP.", "milp", "minlp", "nlp"),
    count("scenarios", "Scenarios to plan over; 1 is the mean. Default: the case's.", low=1, high=MOST_SAMPLES),
    Field("all_draws", "flag", "Plan, and prove the gap, over every draw, however long that takes.", default=False),
    choice("method", "One MILP, or a decomposition over snapshots.", "auto", "direct", "decompose"),
    number("gap", "", "Relative distance from the lower bound at which to stop.", 1e-3, low=0, high=1),
    number("time_limit", "s", "Stop after this long, with the best plan so far.", **POSITIVE),
    count("seed", "Seed of the sampling, and of any random search. Default: the case's.", high=_SEED_LIMIT),
    count("workers", "Snapshots solved at once. Default: every core.", low=1, high=4096),
    Field("solver", "text", "Any solver that linopy knows; others than HiGHS solve directly.", default="highs"),
    count("tangents", "Tangents to each quadratic: costs, losses, Weymouth.", 12, low=1, high=200),
    count("sides", "Sides of the polygon around a line's rating; a multiple of 4.", 16, low=4, high=256),
    choice(
        "directions",
        "Whether gas flow directions are shared by a level's scenarios, chosen for each, or relaxed to any mix. "
        "Unless this is set, a checked plan for 50 buses or more starts from `relaxed`.",
        "level",
        "snapshot",
        "relaxed",
    ),
    choice(
        "commitment",
        "Whether planning commits whole units, or relaxes that and then operates its plan with whole ones.",
        "auto",
        "whole",
        "relaxed",
    ),
    count("days", "Plan on so many representative days; 0 for all the levels."),
    count("weeks", "Plan on so many representative weeks."),
    count("segments", "Plan on so many consecutive segments of varying length."),
    Field("full_year", "flag", "After planning on fewer hours, operate the plan on all of them.", default=True),
    Field("verify", "flag", "Check the plan under exact physics, and repair it if it fails.", default=True),
    count("repairs", "Most rounds of repair; 0 checks without repairing.", 8, high=100),
    Field("certify", "flag", "Prove a lower bound under exact physics, by a convex relaxation.", default=False),
)

SOLVER_OPTIONS = Field(
    "solver_options", "options", "Options of the solver itself. They belong to a run, not to a case."
)
_BY_NAME = {field.name: field for field in STUDY}


def _shared(names: str) -> tuple[Field, ...]:
    return tuple(_BY_NAME[name] for name in names.split())


MARKET = (
    choice("method", "A MILP with a proven gap, or the genetic search.", "auto", "direct", "decompose", "genetic"),
    choice(
        "clearing",
        "An `exact` QP of a DC power market, or the `linear` planning model; `auto` takes the first if the case fits.",
        "auto",
        "exact",
        "linear",
    ),
    count("population", "Plans in each generation of the genetic search.", 100, low=4),
    count("generations", "Its generations.", 150, low=1),
    *_shared("scenarios gap time_limit seed workers solver tangents verify"),
    *_shared("power gas commitment days weeks segments full_year"),
)

PARETO = (
    choice(
        "method", "How the front is found; `auto` is `exact` with `against`.", "auto", "evolution", "nsga2", "exact"
    ),
    count("population", "Plans in each generation, and in the archive.", 200, low=4),
    count("generations", "Generations of the search.", 300, low=1),
    number("alpha", "1/year", "The share of its cost that a fully used line earns.", 0.4, low=0, high=10),
    number("salvage", "", "The share of its cost that a line need not earn back.", 0.1, low=0, high=0.99),
    number("min_return", "1/year", "The rate of return that attracts private money.", 0.16, low=0, high=2),
    Field("against", "choice", "What an exact front weighs money against.", choices=("congestion", "unserved", "co2")),
    choice("objective", "The money of an exact front; `total` is for `co2`.", "investment", "total"),
    count("points", "Most plans of an exact front to solve for.", 20, low=2, high=10_000),
    *_shared("power gas scenarios gap time_limit seed workers solver tangents sides verify"),
    *_shared("commitment days weeks segments full_year"),
)

SCHEDULING = (
    number("reserve_margin", "", "Capacity in service beyond each level's demand, as a share of that.", low=0, high=2),
    count("max_tasks", "Most tasks under way at once.", low=1),
)

MAINTAIN = (
    choice("method", "A joint solve with a bound, or the paper's alternating.", "joint", "alternate"),
    Field("switching", "flag", "Open switchable lines where that pays.", default=True),
    *SCHEDULING,
    *_shared("max_open power gas scenarios gap time_limit seed workers tangents sides directions verify repairs"),
)

PLAIN: dict[str, Any] = {
    "objective": "total",
    "security": "none",
    "form": "milp",
    "risk_weight": 0.0,
    "all_draws": False,
    "certify": False,
    "linepack": False,
    **dict.fromkeys(FEWER_HOURS, 0),
}
"""The least expected cost of the intact, linear network. A study built on that overrides the case's own with it."""
OTHER_STUDIES = {"market": MARKET, "pareto": PARETO, "maintain": MAINTAIN}

UNCERTAINTY = (
    number("load_std", "", "Standard deviation of each load, over its mean.", 0.0, low=0, high=1),
    number("load_correlation", "", "Correlation between any two loads.", 0.0, low=0, high=1),
    number("wind_mean", "", "Mean availability of a wind farm, before the cap at 1.", 1.0, low=0, high=1),
    number("wind_std", "", "Standard deviation of that availability, over its mean.", 0.0, low=0, high=2),
    number(
        "offer_std", "", "Deviation of each generator's offer, over its mean; for `pareto` alone.", 0.0, low=0, high=1
    ),
    count("samples", "Monte Carlo draws.", 2000, low=1, high=MOST_SAMPLES),
    count("scenarios", "Draws kept by the reduction; 1 is the mean.", 50, low=1, high=MOST_SAMPLES),
    count(
        "holdout",
        "Fresh draws to try the plan on; 0 for none. By default no more than `samples`.",
        1000,
        high=MOST_SAMPLES,
    ),
    count("seed", "Seed of the draws.", 0, high=_SEED_LIMIT),
    choice(
        "reduction",
        "How scenarios are chosen; `adaptive` plans for the other draws too.",
        "adaptive",
        "forward",
        "backward",
        "kmeans",
        "cost",
    ),
    choice("weighting", "Weight of a draw: equal, or the product of its densities.", "equal", "density"),
)

HEADER = (
    Field("name", "text", "The case's name.", default="case"),
    number("base_mva", "MVA", "Base of per-unit values.", 100.0, **POSITIVE),
    number(
        "discount_rate", "1/year", "Discounts later years to the first, and spreads capital costs.", 0.0, low=0, high=1
    ),
    choice("horizon_end", "Whether a capital cost counts for the years served alone, or in full.", "annuity", "sunk"),
    Field("time_zone", "text", "The zone of the profiles' clock times, such as Europe/Berlin.", default=""),
)

SECTIONS = {
    "budgets": tuple(
        number(table, "$/year", f"Most annual cost of new {table}, in any year.", low=0) for table in ASSETS
    ),
    "lost_load": tuple(
        number(f"{carrier}_per_mwh", "$/MWh", f"Price of unserved {carrier}. Absent: serve it all.", low=0)
        for carrier in CARRIERS
    ),
    "carbon": (
        number("price_per_t", "$/t", "Price of CO2, as part of the operating cost.", low=0),
        number("cap_t", "t/year", "Most expected CO2 in a year.", low=0),
    ),
    "reserve": (
        number("margin", "", "Credited capacity beyond the peak of mean demand, as a share of that.", low=0, high=2),
    ),
    "scheduling": SCHEDULING,
    "uncertainty": UNCERTAINTY,
    "study": STUDY,
}


@dataclass(frozen=True)
class Settings:
    """A study's settings, with every default filled in. `STUDY` says what each means."""

    power: str
    gas: str
    linepack: bool
    objective: str
    security: str
    corrective: bool
    dispatch: str
    switching: bool
    max_open: int | None
    loss_price: float
    risk_weight: float
    risk_level: float
    form: str
    scenarios: int | None
    all_draws: bool
    method: str
    gap: float
    time_limit: float | None
    seed: int | None
    workers: int | None
    solver: str
    tangents: int
    sides: int
    directions: str
    commitment: str
    days: int | None
    weeks: int | None
    segments: int | None
    full_year: bool
    verify: bool
    repairs: int
    certify: bool
    solver_options: dict[str, Any]

    @property
    def has_losses(self) -> bool:
        """Whether the power model draws its losses from the balances."""
        return self.has_voltages or self.power == "dc-losses"

    @property
    def has_voltages(self) -> bool:
        """Whether it has voltage magnitudes and reactive power. `soc` is the relaxation behind `certify`."""
        return self.power in ("linear-ac", "soc")

    @classmethod
    def resolve(cls, case_defaults: Mapping[str, Any], given: Mapping[str, Any]) -> "Settings":
        """Lay the settings that a caller gave over the case's own, and those over the defaults."""
        problems: list[str] = []
        checked = check_section(given, (*STUDY, SOLVER_OPTIONS), "setting", problems)
        if problems:
            raise InputError(problems)
        overridden = FEWER_HOURS if checked.keys() & set(FEWER_HOURS) else ()
        merged = {name: value for name, value in case_defaults.items() if name not in overridden} | checked
        settings = cls(**with_defaults(merged, STUDY), solver_options=merged.get("solver_options", {}))
        settings._refuse_contradictions()
        return settings

    def idle(self, given: Mapping[str, Any]) -> Iterator[str]:
        """What to tell a caller of the settings `given` that others leave with no effect."""
        needs = {
            "corrective": (self.security != "none", "set security, or list contingencies"),
            "max_open": (self.switching, "turn switching on"),
            "risk_level": (self.risk_weight > 0, "set a risk_weight"),
            "solver": (self.form == "milp" or self.solver == "scip", f"the form {self.form} is solved by SCIP"),
        }
        for name, (applies, remedy) in needs.items():
            if not applies and given.get(name) is not None and getattr(self, name) != _BY_NAME[name].default:
                yield f"setting {name}: has no effect here; {remedy}"

    def _refuse_contradictions(self) -> None:
        if self.method == "decompose" and self.solver not in ("highs", "gurobi"):
            raise InputError(
                "setting solver: the decomposition runs on HiGHS or Gurobi; use method direct with another"
            )
        if self.form != "milp" and self.power not in ("dc", "dc-losses"):
            raise InputError(f"setting form: {self.form} is a form of DC flow; set power to dc or dc-losses")
        if self.form != "milp" and self.method == "decompose":
            raise InputError(f"setting form: {self.form} is solved whole, by SCIP; leave out method decompose")
        if self.switching and (self.security != "none" or self.form != "milp"):
            raise InputError(
                "setting switching: is for the intact, linear network; set security to none and form to milp"
            )
        if len(fewer := [name for name in FEWER_HOURS if getattr(self, name)]) > 1:
            raise InputError(f"setting {fewer[0]}: contradicts {fewer[1]}; give one of them")
        unfit = {
            "gas transport": self.gas == "transport",
            **{name: getattr(self, name) for name in ("switching", "certify", "all_draws")},
        }
        for name in (name for name, is_set in unfit.items() if is_set and self.linepack):
            raise InputError(f"setting linepack: does not work with {name}; leave that out, or turn linepack off")
        if self.loss_price and self.power == "transport":
            raise InputError("setting loss_price: the transport model has no losses; set power to dc or another")


def split_settings(given: Mapping[str, Any], fields: tuple[Field, ...]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Check a study's settings. Returns its own with their defaults, and those given that any study takes."""
    problems: list[str] = []
    checked = check_section(given, (*fields, SOLVER_OPTIONS), "setting", problems)
    if problems:
        raise InputError(problems)
    specific = with_defaults(checked, tuple(field for field in fields if field not in STUDY))
    return specific, {name: value for name, value in checked.items() if name not in specific}


def with_defaults(values: Mapping[str, Any], fields: tuple[Field, ...]) -> dict[str, Any]:
    """`values`, with the default of every field that it lacks."""
    return {field.name: values.get(field.name, field.default) for field in fields}


def check_section(values: Any, fields: tuple[Field, ...], place: str, problems: list[str]) -> dict[str, Any]:
    """The valid entries of a section, in their proper types. Faults are added to `problems`."""
    if not isinstance(values, Mapping):
        problems.append(f"{place}: expected names with values, such as {fields[0].name} = ...; got {values!r}")
        return {}
    known = {field.name: field for field in fields}
    checked = {}
    for key, value in values.items():
        if key not in known:
            at_the_top = "[" in place and any(key == field.name for field in HEADER)
            remedy = "it belongs at the top, above the first [section]" if at_the_top else suggestion(str(key), known)
            problems.append(f"{place} {key}: unknown; {remedy}")
        elif value is not None:
            try:
                checked[key] = _convert(value, known[key])
            except ValueError as fault:
                problems.append(f"{place} {key}: {fault}")
    return checked


def _convert(value: Any, field: Field) -> Any:
    if field.kind == "options":
        if not isinstance(value, Mapping) or not all(
            isinstance(name, str) and isinstance(option, int | float | str) for name, option in value.items()
        ):
            raise ValueError('expected names with numbers, flags or text, such as {"presolve": "off"}')
        return dict(value)
    if field.kind == "flag":
        if not isinstance(value, bool):
            raise ValueError(f"{value!r} is neither true nor false")
        return value
    if field.kind in ("text", "choice"):
        if not isinstance(value, str):
            raise ValueError(f"{value!r} is not text; put it in quotes")
        if field.choices and value.lower() not in field.choices:
            raise ValueError(f"{value!r} is unknown; use one of {field.range}")
        return value.lower() if field.choices else value
    is_number: bool = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not abs(value) < 1e300:
        raise ValueError(f"{value!r} is not a finite number")
    amount = float(value)
    if field.out_of_range(amount):
        hint = " (a fraction: 0.1 for 10%)" if field.high <= 2 < amount <= 100 else ""
        raise ValueError(f"{amount:g} is out of range; it must be {field.range}{hint}")
    if field.kind == "number":
        return amount
    if not amount.is_integer():
        raise ValueError(f"{amount:g} is not a whole number")
    if field.name == "sides" and amount % 4:
        raise ValueError(f"{amount:g} is not a multiple of 4")
    return int(amount)
