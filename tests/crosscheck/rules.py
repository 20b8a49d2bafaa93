"""Check the shares and the limits on a result's flows."""

import numpy as np

from coplan.case.schema import COMPONENTS

from .accounts import Accounts
from .plans import plan_of, spans, units_in_service, years_of
from .trial import Failure, require


def yearly_rules_hold(trial, dice):
    require(len(trial.case.shares) or len(trial.case.limits))
    trial.needs_a_plan()
    books = Accounts(trial.every_draw.needs_a_plan())
    for share in books.case.shares.itertuples():
        _check_share(books, share)
    for limit in books.case.limits.itertuples():
        _check_limit(books, limit)


def _check_share(books, share):
    case, words = books.case, share.carriers.split(" + ")
    generated = {
        "generators": books.flow("generators", "generator_mw") * ~(books.column("generators", "p_max_mw") <= 0),
        "converters": books.flow("converters", "converter_mw") * sum(books.power_yield()) * ~books.passes_power_on,
    }
    weights = books.by_level("hours")[..., 0] * books.scenarios.probability.to_numpy() / case.levels.hours.sum()
    chosen, whole = (
        sum(
            (mw @ (getattr(case, table).carrier.isin(words) | every).to_numpy() * weights)
            for table, mw in generated.items()
        )
        for every in (False, True)
    )
    for year, part, total in zip(years_of(case), chosen.sum(axis=(1, 2)), whole.sum(axis=(1, 2)), strict=True):
        if not (year or np.inf) < share.earliest_year and part < share.min_share * total - books.slack:
            raise Failure(f"the share {share.Index} in {year}: {part / total:.8g} against {share.min_share}")


def _check_limit(books, limit):
    """Sums are over year and scenario."""
    case, hours = books.case, books.by_level("hours")[..., 0]
    amount, slack = np.zeros(books.shape[::2]), books.slack
    for position, term in enumerate(case.limit_terms.itertuples()):
        if term.limit != limit.Index:
            continue
        row = getattr(case, term.table).index.get_loc(term.asset)
        amount += term.per_unit * units_in_service(case, plan_of(books.result), term.table)[:, [row]]
        if term.per_mwh:
            flow = books.flow(term.table, COMPONENTS[term.table].flow)[..., row]
            amount += (flow * books.varied("limit_terms", "per_mwh")[..., position] * hours).sum(axis=1)
            slack = books.slack * hours.sum()
    for column, sign in (("min_total", -1), ("max_total", 1)):
        bound = (books.varied("limits", column)[..., case.limits.index.get_loc(limit.Index)] * hours).sum(axis=1)
        bound, span = bound / hours.sum(), spans(case)
        if limit.over == "horizon":
            excess = (span @ amount - span @ bound / span.sum())[None] * sign
        else:
            excess = sign * (amount - bound)[[np.isnan(limit.in_year) or y == limit.in_year for y in years_of(case)]]
        if limit.holds_for == "mean":
            excess = excess @ books.scenarios.probability.to_numpy()
        if (excess > slack).any():
            raise Failure(f"the {column} of {limit.Index} is passed by {excess.max():,.8g}")
