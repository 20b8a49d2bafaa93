"""The opening of the report: what to build, what it costs, how sure that is, and what to worry about."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from coplan.case.words import counted, figure, in_prose
from coplan.report.worries import Point, a_year, worries
from coplan.results import text
from coplan.results.build_list import MOST_LISTED, amount, build_list, headline, sentences
from coplan.results.record import Record

_MOST_TASKS = 20
_PARTS = {"investment_cost": "for what is built", "operating_cost": "for operation", "lost_load_cost": "for lost load"}
_ENDS = {"time_limit": "The search stopped at its time limit. ", "interrupted": "The search was interrupted. "}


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
    worry = Part("What to worry about", *worries(result, summary))
    return [_what(result), _cost(result, summary), _sureness(result, summary), worry]


def _money(result: Record, dollars: float) -> str:
    return amount(dollars) + {"$/year": " a year", "$": ""}.get(text.money_unit(result), " in present value")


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
    points += [("", "The table 'All builds', at the end, lists each.")] * (len(listed) > MOST_LISTED)
    if result.front is not None:
        points.append(("", f"This plan was chosen from the {counted(len(result.front), 'plan')} of the front below."))
    verb = "The given plan builds" if result.figures.get("given_plan") else "Build"
    return Part("What to build", f"{verb} {headline(listed)}.", points)


def _open(result: Record) -> list[Point]:
    return [("Switching", f"{words}.") for words in text.switching_words(result)]


def _cost(result: Record, summary: dict[str, Any]) -> Part:
    parts = [f"{amount(cost)} {_PARTS[str(name)]}" for name, cost in result.costs.items() if abs(cost) >= 0.005]
    lead = f"The {'calendar' if result.study == 'maintain' else 'plan'} costs {_money(result, result.total_cost)}."
    if year := summary.get("full_year"):
        lead = f"{lead[:-1]} on the hours that it was made on, and {amount(year['total_cost'])} over all the hours."
    that = "The first" if year else "That"
    points = [("", f"{that} is {in_prose(parts)}.")] if len(parts) > 1 else []
    points += [("", f"All of that is {part.partition('$ ')[2]}.") for part in parts if len(parts) == 1]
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
    if result.switches is not None and (unswitched := summary.get("cost_without_switching")):
        points.append(("Switching", f"with every line closed, the calendar would cost {amount(unswitched)}."))
    if co2 := summary["indices"].get("co2_t"):
        words = f"{figure(co2 / 1e6)} Mt" if abs(co2) >= 1e6 else f"{figure(co2)} t"
        points.append(("CO2", f"it emits {words}{a_year(result)}{' on average' * (len(result.case.years) > 1)}."))
    return Part("What it costs", lead, points)


def _sureness(result: Record, summary: dict[str, Any]) -> Part:
    exact, points = summary["exact"], []
    if math.isfinite(result.gap):
        of = "net benefit" if "gap_base" in summary else "cost"
        lead = f"The {of} is within {result.gap:.2%} of the model's optimum"
        lead += " for this plan, which was not compared with others" * bool(result.figures.get("given_plan"))
        excess = _money(result, max(result.total_cost - result.lower_bound, 0))
        words = f"the plan is at most {excess} from {text.optimum(result, summary)}{text.scope(result, ', ')}."
        points.append(("Bound", words))
    elif result.front is not None and result.settings["method"] == "exact":
        lead = f"Each plan on the front is within {result.front.gap.max():.2%} of the model's optimum"
        points.append(("Front", "it is whole." if result.settings["complete"] else "there may be further plans on it."))
    else:
        lead = "No bound was proved, so a better plan may exist"
    verdict = "was not checked" if exact is None else "works" if exact["passed"] else "FAILS the check"
    rest = "".join(f", but its {name} network was not checked" for name in text.unchecked(result))
    lead = f"{_ENDS.get(result.status, '')}{lead}. The plan {verdict} under exact physics{rest}."
    if exact is not None:
        found = text.every_snapshot(exact)
        found = (
            found
            if exact["solved"] == exact["snapshots"]
            else f"{exact['solved']:,} of {exact['snapshots']:,} snapshots"
        )
        words = f"the nonlinear equations of the {'other network' if rest else 'networks'} were solved in {found}."
        if exact["total_cost"] is not None:
            words += f" There the plan costs {amount(exact['total_cost'])}, so {_error(exact['cost_error'])}."
        points.append(("Exact physics", words))
    points += [("", f"{words}.") for words in text.certificate_lines(result, exact)]
    points += [("Outages", f"the plan {words[0].lower()}{words[1:]}.") for words in text.outage_lines(result)[1:2]]
    points += _other_samples(result, summary)
    failed = (exact is not None and not exact["passed"]) or not result.is_secure
    mood = "bad" if failed else "good" if exact is not None and not rest and result.status == "optimal" else "open"
    return Part("How sure that is", lead, points, mood)


def _error(share: float) -> str:
    if abs(share) < 5e-5:
        return "the stated cost holds"
    if abs(share) > 0.25:
        return "the stated cost does not hold"
    return f"the stated cost is {abs(share):.2%} too {'high' if share > 0 else 'low'}"


def _other_samples(result: Record, summary: dict[str, Any]) -> Iterator[Point]:
    if year := summary.get("full_year"):
        yield (
            f"On all {year['levels']:,} levels",
            f"the plan costs {amount(year['total_cost'])}, so {_error(year['cost_error'])}.",
        )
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
