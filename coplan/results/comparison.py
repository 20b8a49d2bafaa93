"""What differs between two results."""

import html
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from coplan.case.folder import saved_settings
from coplan.case.schema import TABLES
from coplan.case.settings import FEWER_HOURS
from coplan.case.words import counted
from coplan.errors import InputError
from coplan.results.record import Record
from coplan.results.risk import RISK_FIGURES, risk_figures, risk_sample
from coplan.results.text import extent, money, money_unit

_SAME_COST, _SAME_UNITS = 1e-9, 1e-6
_MOST_LINES = 20


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Comparison:
    """Two results side by side, in the columns `a` and `b`. A `change` is b less a. Print it to read it."""

    builds: pd.DataFrame
    """The new units where they differ, by `table` and `name`, and by `year` if both results have years."""
    costs: pd.DataFrame
    """Each `figure` of cost, in the results' own money. The change is NaN if that is not the same."""
    risk: pd.DataFrame
    """Each `figure` of risk: over a result's draws if all were operated, and else over its scenarios."""
    inputs: pd.DataFrame
    """Each `item` that differs in a `part` of the case or in the settings: in how many `rows`, and in which `first`."""
    within_gaps: bool | None
    """Whether the dearer result's lower bound is at or below the other's cost; None if that cannot be told."""
    notes: tuple[str, ...]
    """What each result is, and what to know before they are compared."""
    _verdict: str

    def __repr__(self) -> str:
        builds = self.builds.drop(columns=["a", "b", "change"]).astype(str).to_numpy()
        blocks = [
            list(self.notes),
            _input_lines(self.inputs),
            _block("New units", map(" ".join, builds), self.builds, "{:,.6g}".format) or ["Both build the same"],
            _block("Cost", (name.replace("_", " ") for name in self.costs.figure), self.costs, money),
            [self._verdict],
            _block("Risk", map(RISK_FIGURES.__getitem__, self.risk.figure), self.risk, _amount),
        ]
        return "\n\n".join("\n".join(lines) for lines in blocks if lines)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def compare(a: Record, b: Record) -> Comparison:
    """What differs between two results: in builds, cost and risk, and in the cases and settings that made them."""
    for name, result in (("a", a), ("b", b)):
        if not isinstance(result, Record):
            raise InputError(
                f"compare: {name} is a {type(result).__name__}, not a Result; open a folder with load_result"
            )
    summaries, same_money = (a.summary, b.summary), money_unit(a) == money_unit(b)
    over_a, over_b = risk_sample(a)[1], risk_sample(b)[1]
    costs, risk = _side_by_side(*map(_costs, (a, b), summaries)), _side_by_side(risk_figures(a), risk_figures(b))
    if not same_money:
        costs["change"] = np.nan
        risk.loc[risk.figure.isin(["expected_cost", "cvar", "worst_cost"]), "change"] = np.nan
    notes = [*_about("a", a, summaries[0], over_a), *_about("b", b, summaries[1], over_b)]
    if over_a != over_b:
        notes.append("Their risk is not measured on the same sample; out_of_sample tries plans on the same draws.")
    if a.settings.get("constraints") and b.settings.get("constraints"):
        notes.append("Both have constraints of your own, which cannot be compared.")
    if any(each.settings.get(kind) for each in (a, b) for kind in FEWER_HOURS):
        notes.append(
            "Figures are for the fewer hours that were planned on, unless marked full year. The choice of those hours "
            "shows as differences in levels, profiles and sequence."
        )
    within, verdict = _verdict(a, b)
    return Comparison(
        builds=_builds(a, b),
        costs=costs,
        risk=risk,
        inputs=pd.DataFrame(
            _inputs(a, b, *summaries), columns=["part", "item", "rows", "first", "a", "b"], dtype=object
        ).astype({"rows": int}),
        within_gaps=within,
        notes=tuple(notes),
        _verdict=verdict,
    )


def _about(label: str, result: Record, summary: dict[str, Any], over: str) -> list[str]:
    exact = summary["exact"]
    check = "not checked under" if exact is None else "passes" if exact["passed"] else "FAILS under"
    study = result.study + " (with given builds)" * bool(result.figures.get("given_plan"))
    costs = f"costs in {money_unit(result)}" + " over all the draws" * result.is_over_draws
    return [
        f"{label}: {study} of {result.case.name}; {extent(result)}",
        f"   {result.status.replace('_', ' ')}; {check} exact physics; {costs}; risk over {over}",
    ]


def _builds(a: Record, b: Record) -> pd.DataFrame:
    keys = ["table", "name", *["year"] * ("year" in a.builds and "year" in b.builds)]
    counts = [each.builds.groupby(keys)["count"].sum().astype(float).reset_index() for each in (a, b)]
    first, second = (each.astype({"table": object, "name": object}) for each in counts)
    table = first.rename(columns={"count": "a"}).merge(second.rename(columns={"count": "b"}), on=keys, how="outer")
    table = table.fillna({"a": 0.0, "b": 0.0})
    table = table[~np.isclose(table.a, table.b, rtol=_SAME_UNITS, atol=0)]
    return table.assign(change=table.b - table.a).reset_index(drop=True)


def _costs(result: Record, summary: dict[str, Any]) -> dict[str, Any]:
    names = (*result.costs.index, "total_cost", "lower_bound", "net_benefit")
    others = {"exact_cost": summary["exact"] or {}, "full_year_cost": summary.get("full_year", {})}
    return {name: summary.get(name) for name in names} | {name: own.get("total_cost") for name, own in others.items()}


def _side_by_side(a: Mapping[str, Any], b: Mapping[str, Any]) -> pd.DataFrame:
    table = pd.DataFrame({"a": pd.Series(a, dtype=float), "b": pd.Series(b, dtype=float)}).dropna(how="all")
    return table.assign(change=table.b - table.a).rename_axis("figure").reset_index()


def _counted(result: Record) -> dict[str, Any]:
    """What decides the meaning of a total cost."""
    weight, operation = result.settings.get("risk_weight") or 0, result.operation
    return {
        "units of money": money_unit(result),
        "horizons or discount rates": np.round(np.asarray(operation.get("present_worth", 1.0)), 9).tolist(),
        "objectives": result.settings["objective"],
        "weights on risk": (weight, weight and result.settings["risk_level"]),
    }


def _verdict(a: Record, b: Record) -> tuple[bool | None, str]:
    for what, first in _counted(a).items():
        if first != _counted(b)[what]:
            return None, f"The total costs cannot be compared: the two have different {what}."
    change, dearer = b.total_cost - a.total_cost, max(a, b, key=lambda each: each.total_cost)
    rounding = _SAME_COST * max(abs(a.total_cost), abs(b.total_cost), 1.0)
    if abs(change) <= rounding:
        return True, "Both cost the same."
    share = f" ({abs(change / a.total_cost):.3%})" if a.total_cost else ""
    words = f"b costs {money(abs(change))} {money_unit(a)}{share} {'more' if change > 0 else 'less'} than a."
    label, gap = "a" if dearer is a else "b", dearer.total_cost - dearer.lower_bound
    best = "the cheapest operation of its given plan" if dearer.figures.get("given_plan") else "its optimum"
    if not math.isfinite(gap):
        return None, f"{words}\nNo lower bound was proved for {label}, so its case may have a cheaper plan."
    if abs(change) <= gap + rounding:
        return True, (
            f"{words}\nThat is within the gaps: {label} may be {money(gap)} above {best}. "
            "Solve with a smaller gap to tell them apart."
        )
    return False, f"{words}\nThat is beyond the gaps: {label} is at most {money(gap)} above {best}."


def _inputs(a: Record, b: Record, *summaries: dict[str, Any]) -> Iterator[tuple]:
    first, second = ({"study": each["study"], **each["settings"]} for each in summaries)
    # A setting that only one has is of another study, or of a later release.
    for key in first:
        is_unused = key in FEWER_HOURS and not (first[key] or second.get(key))
        if key in second and first[key] != second[key] and not is_unused:
            yield "settings", key, 1, "", first[key], second[key]
    first, second = (_case_settings(each) for each in (a, b))
    for key in first | second:
        if first.get(key) != second.get(key):
            yield "case", key, 1, "", first.get(key), second.get(key)
    for table in TABLES:
        yield from _table_changes(table, getattr(a.case, table), getattr(b.case, table))


def _case_settings(result: Record) -> dict[str, Any]:
    """The name decides nothing, and of `[study]` only the settings that were used matter."""
    flat: dict[str, Any] = {}
    for key, value in saved_settings(result.case).items():
        if key not in ("name", "study"):
            flat |= {f"{key}.{own}": v for own, v in value.items()} if isinstance(value, dict) else {key: value}
    return flat


def _table_changes(table: str, a: pd.DataFrame, b: pd.DataFrame) -> Iterator[tuple]:
    for label, own, other in (("a", a, b), ("b", b, a)):
        if len(only := own.index.difference(other.index, sort=False)):
            yield table, f"rows only in {label}", len(only), only[0], None, None
    both, columns = a.index.intersection(b.index, sort=False), a.columns.union(b.columns, sort=False)
    if table in ("levels", "sequence") and not both.equals(b.index.intersection(both, sort=False)):
        yield table, "order of the rows", len(both), both[0], None, None
    a, b = (each.reindex(index=both, columns=columns) for each in (a, b))
    for column in columns if len(both) else ():
        first, second = (each[column].to_numpy(object) for each in (a, b))
        empty = [pd.isna(each) | (each == "") for each in (first, second)]
        if len(changed := np.flatnonzero((first != second) & ~(empty[0] & empty[1]))):
            at = changed[0]
            values = (None if blank[at] else each[at] for each, blank in zip((first, second), empty, strict=True))
            yield table, column, len(changed), both[at], *values


def _input_lines(inputs: pd.DataFrame) -> list[str]:
    of_settings = inputs.part == "settings"
    lines = []
    for subject, rows in (("cases", inputs[~of_settings]), ("settings", inputs[of_settings])):
        lines.append(f"The {subject} differ" if len(rows) else f"The {subject} are the same")
        for part, item, count, first, a, b in rows.to_numpy()[:_MOST_LINES]:
            where = f"{part}, {item}: {first}" if first else f"{item}:"
            shown = ["empty" if value is None else value for value in (a, b)]
            values = "" if a is None and b is None else f" is {shown[0]} in a, {shown[1]} in b"
            values = values if first else values.removeprefix(" is")
            lines.append(f"  {where}{values}" + f", and {counted(count - 1, 'more row')}" * (count > 1))
        lines += [f"  and {len(rows) - _MOST_LINES:,} more"] * (len(rows) > _MOST_LINES)
    return lines


def _amount(value: float) -> str:
    return money(value).removesuffix(".00")


def _block(title: str, labels: Any, table: pd.DataFrame, words: Any) -> list[str]:
    if table.empty:
        return []
    rows = [(title, "a", "b", "change")]
    for label, (a, b, change) in zip(labels, table[["a", "b", "change"]].to_numpy(), strict=True):
        cells = ["" if math.isnan(value) else words(value) for value in (a, b, change)]
        rows.append((f"  {label}", cells[0], cells[1], "+" * bool(change > 0) + cells[2]))
    width = max(30, *(len(row[0]) for row in rows))
    return [(row[0].ljust(width) + "".join(f" {cell:>17}" for cell in row[1:])).rstrip() for row in rows]
