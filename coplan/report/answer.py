"""The opening of the report: what to build, what it costs, how sure that is, and what to worry about."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from coplan.case.schema import BRANCHES
from coplan.case.words import counted, figure, in_prose, listing, sentence_case
from coplan.results import text
from coplan.results.build_list import amount, build_list, headline, noun_of, sentences
from coplan.results.loading import AT_LIMIT, best_known, loading_percent
from coplan.results.record import Record, stated_figures

_MOST_TASKS, _MOST_BRANCHES = 20, 5
_PARTS = {"investment_cost": "for what is built", "operating_cost": "for operation", "lost_load_cost": "for lost load"}
_ENDS = {"time_limit": "The search stopped at its time limit. ", "interrupted": "The search was interrupted. "}
_LOWER_LIMITS = {"voltage_pu": ("buses", "v_min_pu", "bus"), "pressure_bar": ("nodes", "p_min_bar", "gas node")}
Point = tuple[str, str]
"""A subject, which may be empty, and what is said of it."""


@dataclass(frozen=True)
class Part:
    """One question, with its answer in a sentence and the points behind that."""

    heading: str
    lead: str
    points: list[Point] = field(default_factory=list)
    mood: str = ""
    """`good`, `open` or `bad`, if it is a verdict."""


def answer(result: Record) -> list[Part]:
    """The four parts."""
    summary = result.summary
    return [_what(result), _cost(result, summary), _sureness(result, summary), _worries(result, summary)]


def _money(result: Record, dollars: float) -> str:
    return amount(dollars) + {"$/year": " a year", "$": ""}.get(text.money_unit(result), " in present value")


def _yearly(result: Record) -> str:
    return "" if result.study == "maintain" else " a year"


def _what(result: Record) -> Part:
    listed = build_list(result.case, result.builds)
    if (schedule := result.schedule) is not None:
        points = text.task_sentences(schedule)
        if len(points) > _MOST_TASKS:
            points[_MOST_TASKS:] = [("", f"The calendar below has the other {len(points) - _MOST_TASKS:,}.")]
        points += [("", f"The schedule takes as built {headline(listed)}.")] * bool(len(listed))
        return Part(
            "What to maintain", f"Schedule {counted(len(schedule), 'maintenance task')}.", points + _open(result)
        )
    points = sentences(listed, len(result.case.years) > 1) + _open(result)
    if result.front is not None:
        points.append(("", f"This plan was chosen from the {counted(len(result.front), 'plan')} of the front below."))
    verb = "The given plan builds" if result.figures.get("given_plan") else "Build"
    return Part("What to build", f"{verb} {headline(listed)}.", points)


def _open(result: Record) -> list[Point]:
    return [("Switching", f"{words}.") for words in text.switching_words(result)]


def _cost(result: Record, summary: dict[str, Any]) -> Part:
    parts = [f"{amount(cost)} {_PARTS[str(name)]}" for name, cost in result.costs.items() if abs(cost) >= 0.005]
    lead = f"The {'calendar' if result.study == 'maintain' else 'plan'} costs {_money(result, result.total_cost)}."
    points = [("", f"That is {in_prose(parts)}.")] if parts else []
    if result.settings["objective"] != "total":
        points.append(("", "The study minimises investment, so the cost of running plants is not counted."))
    if "cvar" in summary:
        tail = f"the costliest {figure(100 * (1 - result.settings['risk_level']))}% of the outcomes"
        words = (
            f"that cost gives extra weight to bad outcomes. The expected cost is {amount(summary['expected_cost'])}, "
            f"and operation and lost load average {amount(summary['cvar'])} over {tail} (CVaR)."
        )
        points.append(("Risk", words))
    if "net_benefit" in summary:
        words = f"against building nothing, welfare rises by {_money(result, summary['welfare_gain'])}."
        points.append(
            ("Market", f"{words} After the plan's own cost, the net benefit is {amount(summary['net_benefit'])}.")
        )
    if unswitched := summary.get("cost_without_switching"):
        points.append(("Switching", f"with every line closed, the calendar would cost {amount(unswitched)}."))
    if co2 := summary["indices"].get("co2_t"):
        words = f"{figure(co2 / 1e6)} Mt" if abs(co2) >= 1e6 else f"{figure(co2)} t"
        points.append(("CO2", f"it emits {words}{_yearly(result)}{' on average' * (len(result.case.years) > 1)}."))
    return Part("What it costs", lead, points)


def _sureness(result: Record, summary: dict[str, Any]) -> Part:
    exact, points = summary["exact"], []
    if math.isfinite(result.gap):
        of = "net benefit" if "gap_base" in summary else "cost"
        lead = f"The {of} is within {result.gap:.2%} of the best possible"
        lead += " for this plan, which was not compared with others" * bool(result.figures.get("given_plan"))
        excess = _money(result, max(result.total_cost - result.lower_bound, 0))
        words = f"the plan is at most {excess} from {text.optimum(result, summary)}{text.scope(result, ', ')}."
        points.append(("Bound", words))
    elif result.front is not None and result.settings["method"] == "exact":
        lead = f"Each plan on the front is within {result.front.gap.max():.2%} of the best possible"
        points.append(("Front", "it is whole." if result.settings["complete"] else "there may be further plans on it."))
    else:
        lead = "No bound was proved, so a better plan may exist"
    verdict = "It has not been checked" if exact is None else "It works" if exact["passed"] else "It FAILS the check"
    lead = f"{_ENDS.get(result.status, '')}{lead}. {verdict} under exact physics."
    if exact is not None:
        found = text.every_snapshot(exact)
        found = (
            found
            if exact["solved"] == exact["snapshots"]
            else f"{exact['solved']:,} of {exact['snapshots']:,} snapshots"
        )
        words = f"the nonlinear equations of the networks were solved in {found}."
        if exact["total_cost"] is not None:
            words += f" There the plan costs {amount(exact['total_cost'])}, so {_error(exact['cost_error'])}."
        points.append(("Exact physics", words))
    points += [("", f"{words}.") for words in text.certificate_lines(result, exact)]
    points += [("Outages", f"the plan {words[0].lower()}{words[1:]}.") for words in text.outage_lines(result)[1:2]]
    points += _other_samples(result, summary)
    failed = (exact is not None and not exact["passed"]) or not result.is_secure
    mood = "bad" if failed else "good" if exact is not None and result.status == "optimal" else "open"
    return Part("How sure that is", lead, points, mood)


def _error(share: float) -> str:
    if abs(share) < 5e-5:
        return "the stated cost holds"
    return f"the stated cost is {abs(share):.2%} too {'high' if share > 0 else 'low'}"


def _other_samples(result: Record, summary: dict[str, Any]) -> Iterator[Point]:
    if year := summary.get("full_year"):
        words = f"the plan costs {amount(year['total_cost'])}, so {_error(year['cost_error'])}."
        words += f" It leaves {figure(year['unserved_mwh'])} MWh a year unserved." * (year["unserved_mwh"] >= 0.05)
        yield f"On all {year['levels']:,} levels", words
    if (draws := summary.get("draws")) and not result.is_over_draws:
        partly = f" Only {draws['operated']:,} were operated; the others' costs are estimates."
        words = f"the plan is expected to cost {amount(draws['total_cost'])}."
        yield f"Over all {draws['count']:,} draws", words + partly * (draws["operated"] < draws["count"])
    if "total_cost" in (fresh := summary.get("holdout", {})):
        mean, low, high = (amount(fresh["total_cost"][end]) for end in ("mean", "low", "high"))
        words = f"the plan is expected to cost {mean}; with {fresh['confidence']:.0%} confidence, {low} to {high}."
        yield f"On {fresh['draws']:,} fresh draws", words
    if draws or fresh:
        yield from (("", f"{words}.") for words in text.draw_limits(result))


def _worries(result: Record, summary: dict[str, Any]) -> Part:
    exact, outages = summary["exact"] or {"problems": [], "failed_levels": []}, text.outage_lines(result)[2:]
    grave = [("Exact physics", f"{problem}.") for problem in exact["problems"]]
    if exact["failed_levels"] and len(result.case.levels) > 1:
        grave.append(("Levels that fail", f"{listing(exact['failed_levels'])}."))
    shedding = list(_shedding(result))
    leads = {
        "The plan fails its exact check.": grave,
        "The plan does not withstand every outage.": not result.is_secure,
        "The plan cannot serve some draws.": any(summary.get(key, {}).get("failing") for key in ("draws", "holdout")),
    }
    points = [*grave, *(("", f"{words}.") for words in outages), *shedding]
    points += [("Note", f"{notice}.") for notice in result.notices]
    points += [*_limits(result), *_untested(result)]
    if lead := " ".join(words for words, applies in leads.items() if applies):
        return Part("What to worry about", lead, points, "bad")
    sheds = shedding or any(
        figures.get("unserved_mwh", 0) >= 0.05 for figures in (summary.get("full_year", {}), summary.get("draws", {}))
    )
    if sheds or summary.get("holdout", {}).get("unserved_mwh", {}).get("mean", 0) >= 0.05:
        return Part("What to worry about", "Some load is shed.", points, "open")
    return Part(
        "What to worry about", "All load is served in normal operation.", points, "open" if result.notices else "good"
    )


def _shedding(result: Record) -> Iterator[Point]:
    stated = stated_figures(result)
    if stated.loss_of_load_hours > 0:
        expected = " on average" * (result.scenarios.sizes["scenario"] > 1 or len(result.case.years) > 1)
        energy = f"{figure(stated.unserved_mwh)} MWh{_yearly(result)}"
        yield "Load shedding", f"{energy} is not served{expected}, in {counted(stated.loss_of_load_hours, 'hour')}."
    yield from (("", f"{words}.") for words in text.unserved_lines(result))


def _limits(result: Record) -> Iterator[Point]:
    rows, hours = best_known(result), {}
    for table in BRANCHES:
        if len(names := getattr(result.case, table).index):
            most = rows.yearly(1.0 * (loading_percent(rows, table) >= AT_LIMIT)).max(axis=0)
            hours |= {f"{noun_of(table)} {name}": h for name, h in zip(names[most > 0], most[most > 0], strict=True)}
    if hours:
        longest = pd.Series(hours).sort_values(ascending=False, kind="stable")
        named = listing((f"{name} ({figure(h)} h)" for name, h in longest.items()), _MOST_BRANCHES)
        subject = "1 branch runs at its limit" if len(hours) == 1 else f"{len(hours):,} branches run at their limits"
        span = " in the worst year" if len(result.case.years) > 1 else _yearly(result)
        yield "Congestion", f"{subject}, for so many hours{span}: {named}."
    # A linear model leaves a voltage or a pressure at a limit even where it need not be.
    for name, (table, column, noun) in _LOWER_LIMITS.items() if rows.operation is not result.operation else ():
        if name in rows.operation:
            places, lowest = getattr(result.case, table), np.fmin.reduce(rows.array(rows.operation[name]), (0, 1, 2))
            room = places[column.replace("min", "max")].fillna(np.inf) > places[column]
            if len(low := places.index[(lowest <= places[column] * 1.0005) & room]):
                quantity = name.split("_")[0]
                yield sentence_case(quantity), f"it falls to its lower limit at {noun} {listing(low)}."


def _untested(result: Record) -> Iterator[Point]:
    left_out = ["outages"] * (result.contingencies is None)
    left_out += ["uncertainty in demand and weather"] * (result.scenarios.sizes["scenario"] == 1)
    if left_out:
        yield "Not studied", f"{in_prose(left_out)}."
