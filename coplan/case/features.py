"""What a case holds that only some studies and methods can take, by the names that their refusals use."""

from collections.abc import Iterable

from coplan.case.case import Case, once_per_case
from coplan.case.components import is_continuous
from coplan.case.derived import quietly
from coplan.case.periods import what_links_levels
from coplan.case.profiles import named_profiles
from coplan.case.schema import ASSETS, TABLES
from coplan.case.years import Builds
from coplan.errors import InputError

OPERATED_BY_LEVEL = ("profiles", "points", "converters", "upratings")
OF_THE_PLAN = ("continuous capacity", "min_new or latest_year", "a reserve margin")
_SHARES, _LIMITS = "the shares table", "the limits table"


def whole_builds(case: Case, builds: Builds) -> Builds:
    """The part of a plan that is in whole units, with NaN for continuous capacity."""
    return {table: built.where(~is_continuous(case, table)) for table, built in builds.items() if built.size}


@once_per_case
def has_continuous_candidates(case: Case) -> bool:
    """Whether any capacity is sized freely."""
    return any((is_continuous(case, table) & (getattr(case, table).max_new > 0)).any() for table in ASSETS)


@once_per_case
def yearly_rules(case: Case) -> tuple[str, ...]:
    """The rules that link all of a year's levels."""
    present = {
        "the CO2 cap": "cap_t" in case.carbon,
        _SHARES: len(case.shares),
        _LIMITS: case.limit_terms.per_mwh.any(),
    }
    return tuple(name for name, found in present.items() if found)


def _limits_on_the_mean(case: Case) -> list[str]:
    terms, limits = case.limit_terms, case.limits
    return list(limits.index[(limits.holds_for == "mean") & limits.index.isin(terms.limit[terms.per_mwh != 0])])


def rules_on_the_mean(case: Case) -> tuple[str, ...]:
    """The rules, beside the CO2 cap, that link the scenarios, and so say nothing of one alone."""
    return tuple(name for name, found in ((_SHARES, len(case.shares)), (_LIMITS, _limits_on_the_mean(case))) if found)


def without_rules_on_the_mean(case: Case) -> Case:
    """The case without its `rules_on_the_mean`."""
    if not rules_on_the_mean(case):
        return case
    limits, terms = case.limits.drop(_limits_on_the_mean(case)), case.limit_terms
    return quietly(case, shares=None, limits=limits, limit_terms=terms[terms.limit.isin(limits.index)])


def refuse_rules_on_the_mean(case: Case, command: str) -> None:
    """Raise `InputError` for a `command` that takes each scenario by itself."""
    for rule in rules_on_the_mean(case):
        raise InputError(
            f"{command}: takes each scenario by itself, but {rule} holds for their mean; "
            "take that out, or write it as limits that hold for each"
        )


def features_of(case: Case) -> list[str]:
    """Which of the features below a case holds."""
    assets = [rows for table in ASSETS if len(rows := getattr(case, table))]
    varied = ((name, field.name) for name, table in TABLES.items() for field in table.columns if field.profile)
    present = {
        "profiles": any(named_profiles(case, *column) is not None for column in varied),
        **{table: len(getattr(case, table)) for table in ("points", "converters", "upratings")},
        **dict.fromkeys(what_links_levels(case, False), True),
        "continuous capacity": any(is_continuous(case, table).any() for table in ASSETS),
        "min_new or latest_year": any(rows.min_new.any() or rows.latest_year.count() for rows in assets),
        "a reserve margin": "margin" in case.reserve,
        _SHARES: len(case.shares),
        _LIMITS: len(case.limits),
    }
    return [name for name, found in present.items() if found]


def refuse_features(case: Case, command: str, allowed: Iterable[str]) -> None:
    """Raise `InputError` if the case holds any of the `features_of` that `command` does not list as `allowed`."""
    if refused := [name for name in features_of(case) if name not in allowed]:
        raise InputError(f"{command}: does not work with {', or with '.join(refused)}; take that out, or use plan")
