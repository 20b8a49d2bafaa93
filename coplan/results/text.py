"""A result in words."""

import math
from collections.abc import Callable
from typing import Any

import pandas as pd

from coplan.case.features import rules_on_the_mean
from coplan.case.gases import has_pressures
from coplan.case.schema import CARRIERS
from coplan.case.settings import FEWER_HOURS
from coplan.case.words import counted, figure, listing, sentence_case
from coplan.results.build_list import build_list, full_name, headline, sentences
from coplan.results.outcomes import UNSERVED_MW
from coplan.results.record import Record

_STATUS = {
    "optimal": "Solved",
    "time_limit": "Stopped at the time limit",
    "interrupted": "Interrupted",
    "heuristic": "Searched",
}
_MODELS = {
    "power": {
        "linear-ac": "linear AC power flow",
        "dc": "DC power flow",
        "dc-losses": "DC power flow with losses",
        "transport": "transport model of power",
    },
    "gas": {"weymouth": "Weymouth gas flow", "transport": "transport model of gas"},
}
_FEWER_HOURS = {"days": "representative day", "weeks": "representative week", "segments": "segment"}
MARKET_FIGURES = {
    "net_benefit": "Net benefit",
    "welfare_gain": "  gain in welfare",
    "congestion_rent_change": "  change in congestion rent",
    "rule_rent_change": "  change in rent of rules",
}
_MEASURES = {
    "power_loss_mwh": ("power losses, MWh/year", ",.0f"),
    "gas_loss_mwh": ("compressor fuel, MWh/year", ",.0f"),
    **{f"unserved_{carrier}_mwh": (f"unserved {carrier}, MWh/year", ",.1f") for carrier in CARRIERS},
    "co2_t": ("CO2, t/year", ",.0f"),
    "min_voltage_pu": ("lowest voltage, p.u.", ".4f"),
    "max_voltage_pu": ("highest voltage, p.u.", ".4f"),
    "min_pressure_bar": ("lowest pressure, bar", ".2f"),
    "max_pressure_bar": ("highest pressure, bar", ".2f"),
}


def money(amount: float) -> str:
    """An amount in $, with cents only where it is small."""
    if not math.isfinite(amount):
        return "none"
    return f"{amount:,.0f}" if abs(amount) >= 1e4 else f"{amount:,.2f}"


DRAW_FIGURES: dict[str, tuple[str, Callable[[float], str]]] = {
    "total_cost": ("expected cost", money),
    "unserved_mwh": ("unserved energy, MWh/year", "{:,.1f}".format),
    "loss_of_load_hours": ("loss of load, hours/year", "{:,.1f}".format),
}


def money_unit(result: Record) -> str:
    """What a result's costs are counted in."""
    if result.schedule is not None:
        return "$"
    return "$, discounted" if len(result.case.years) else "$/year"


def build_names(builds: pd.DataFrame) -> list[str]:
    """Each row of a table of builds, with its count and its year."""
    names = [
        name if count == 1 else f"{name} ×{_units(count)}"
        for name, count in zip(builds["name"], builds["count"], strict=True)
    ]
    return (
        [f"{name} (year {year})" for name, year in zip(names, builds.year, strict=True)] if "year" in builds else names
    )


def _units(count: float) -> str:
    return f"{count:,.0f}" if count % 1 == 0 or count >= 1000 else f"{count:.4g}"


def extent(result: Record) -> str:
    """The models and snapshots that a result holds for."""
    case, scenarios, settings = result.case, result.scenarios, result.settings
    models = [_MODELS[c][settings[c]] for c, table in (("power", case.buses), ("gas", case.nodes)) if len(table)]
    models[-1:] = [f"{models[-1]} with linepack"] if settings.get("linepack") else models[-1:]
    levels, kept = counted(len(case.levels), "level"), scenarios.sizes["scenario"]
    for kind in filter(settings.get, FEWER_HOURS):
        levels += f" ({counted(settings[kind], _FEWER_HOURS[kind])})"
    words = " × ".join([counted(len(case.years), "year")] * bool(len(case.years)) + [levels, counted(kept, "scenario")])
    if scenarios.attrs["source"] != "mean" and kept < scenarios.attrs["samples"]:
        words += f", kept of {scenarios.attrs['samples']:,} draws"
        if math.isfinite(distance := scenarios.attrs["distance_mw"]):
            words += f" that lie {distance:,.1f} MW from them on average"
    return "; ".join(filter(None, [" and ".join(models), words]))


def proof(result: Record, summary: dict[str, Any]) -> str:
    """How the search ended, and what it proved."""
    proved = "no lower bound was proved"
    if result.front is not None and result.settings["method"] == "exact":
        part = "the whole" if result.settings["complete"] else "part of the"
        proved = f"{part} front, each plan within {result.front.gap.max():.3%}"
    if math.isfinite(result.gap):
        excess = f"{money(result.total_cost - result.lower_bound)} {money_unit(result)}"
        proved = f"within {result.gap:.3%} ({excess}) of {optimum(result, summary)}"
        proved += scope(result, ", ")
    return f"{_STATUS[result.status]} after {result.seconds:.1f} s: {proved}"


def optimum(result: Record, summary: dict[str, Any]) -> str:
    """What a result's lower bound is a bound on."""
    is_said = summary["lower_bound_model"].startswith("this plan")
    best = "this plan's cheapest operation in" if result.figures.get("given_plan") and not is_said else "the optimum of"
    return f"{best} {summary['lower_bound_model']}"


def scope(result: Record, joint: str = " ") -> str:
    """What a result's cost and bounds are over, if it keeps only some of its draws."""
    if result.is_over_draws:
        return f"{joint}over all {result.figures['draws']['count']:,} draws"
    return f"{joint}over the kept scenarios" if "draws" in result.figures else ""


def describe(result: Record) -> str:
    """What to build, what it costs, how sure that is and how it runs."""
    summary = result.summary
    lines = [f"{result.case.name}: {extent(result)}", proof(result, summary), ""]
    listed = build_list(result.case, result.builds)
    if result.schedule is None:
        lines.append(f"Build {headline(listed)}")
        lines += [f"  {subject}: {words}" for subject, words in sentences(listed, len(result.case.years) > 1)]
    else:
        lines += [f"Takes as built {headline(listed)}"] * bool(len(listed))
    if "cvar" in summary:
        lines += ["", f"Expected cost {money(summary['expected_cost'])}; CVaR of running {money(summary['cvar'])}"]
    if result.gains is not None:
        lines += [
            "",
            *(f"{label:<30}{money(summary[key]):>16}" for key, label in MARKET_FIGURES.items() if key in summary),
        ]
    if result.schedule is not None:
        lines.append("Maintain")
        lines += [f"  {subject}: {words}" for subject, words in task_sentences(result.schedule)]
    for words in switching_words(result):
        lines.append(sentence_case(words))
        if unswitched := summary.get("cost_without_switching"):
            lines.append(f"That saves {1 - result.total_cost / unswitched:.2%} of {money(unswitched)} $")
    if result.front is not None:
        lines += ["", f"Chosen from {counted(len(result.front), 'plan')}, at satisfaction {summary['satisfaction']}"]
        lines += [f"  {key.replace('_', ' '):<28}{money(summary['chosen'][key]):>16}" for key in summary["objectives"]]
    if "returns" in result.tables:
        earning = result.tables["returns"].query("table == 'lines'")
        for words, names in (("Attractive", earning.attractive), ("Never pays back", ~earning.pays_back)):
            lines += [f"{words}: {', '.join(earning.name[names])}"] if names.any() else []
    return "\n".join(
        [
            *lines,
            *_comparison(result, summary["exact"]),
            *full_year_lines(result),
            *draw_lines(result, summary),
            *outage_lines(result),
            *_verdict(result, summary["exact"]),
        ]
    )


def switching_words(result: Record) -> list[str]:
    """How often lines are open, if the study switches them."""
    if (switches := result.switches) is None:
        return []
    return [f"lines are open in {(switches.open != '').sum():,} of {counted(len(switches), 'level')}"]


def task_sentences(schedule: pd.DataFrame) -> list[tuple[str, str]]:
    """Each asset that is maintained, and when."""
    return [
        (
            sentence_case(full_name(table, name)),
            f"in level {start}." if start == end else f"from level {start} to {end}.",
        )
        for table, name, start, end in schedule[["table", "name", "start", "end"]].to_numpy()
    ]


def measures_of(result: Record) -> dict[str, tuple[str, str]]:
    """The label and the format of each index. A maintenance calendar need not last a year."""
    span = "" if result.study == "maintain" else "/year"
    return {key: (label.replace("/year", span), style) for key, (label, style) in _MEASURES.items()}


def full_year_figures(result: Record) -> dict[str, str]:
    """By label, how a plan that was made on fewer hours fares on all of them; empty for any other."""
    if (figures := result.figures.get("full_year")) is None:
        return {}
    rows = {label.replace("expected", "total"): words(figures[key]) for key, (label, words) in DRAW_FIGURES.items()}
    rows |= {"CO2, t/year": f"{figures['co2_t']:,.0f}"} if "co2_t" in figures else {}
    return rows | {"error of the stated cost": f"{figures['cost_error']:+.2%}"}


def full_year_lines(result: Record) -> list[str]:
    """Those figures as a block."""
    rows = [f"  {label:<28}{value:>16}" for label, value in full_year_figures(result).items()]
    return ["", f"On all {result.figures['full_year']['levels']:,} levels", *rows] if rows else []


def draw_lines(result: Record, summary: dict[str, Any]) -> list[str]:
    """How the plan fares over all its draws, and on fresh ones."""
    lines = []
    if draws := summary.get("draws"):
        operated = "" if draws["operated"] == draws["count"] else f", of which {draws['operated']:,} were operated"
        lines.append(f"Over all {draws['count']:,} draws{operated}")
        lines += [f"  {label:<28}{value:>16}" for label, value in draw_figures(draws).items()]
    if "total_cost" in (fresh := summary.get("holdout", {})):
        lines.append(f"On {fresh['draws']:,} fresh draws, with the {fresh['confidence']:.0%} confidence interval")
        for key, (label, words) in DRAW_FIGURES.items():
            mean, low, high = (words(fresh[key][end]) for end in ("mean", "low", "high"))
            lines.append(f"  {label:<28}{mean:>16}   {low} to {high}")
    return ["", *lines, *(f"  {words}" for words in draw_limits(result))] if lines else []


def draw_figures(draws: dict[str, Any]) -> dict[str, str]:
    """The means over all the draws, by label. What a draw sheds is unknown until it is operated."""
    partial = draws["operated"] < draws["count"]
    return {
        label: "at least " * (partial and key != "total_cost") + words(draws[key])
        for key, (label, words) in DRAW_FIGURES.items()
    }


def draw_limits(result: Record) -> list[str]:
    """What the draws that a plan was not made for leave out."""
    which = "Fresh draws" if result.is_over_draws else "These draws"
    limits = {
        f"{which} are operated with no outage, and may fail one or cost more": result.contingencies is not None,
        f"{which} pay the shadow price of the CO2 cap, and may cost more under the cap": "cap_t" in result.case.carbon,
        **{f"{which} are operated without {rule}, and may cost more": True for rule in rules_on_the_mean(result.case)},
    }
    tried = not result.is_over_draws or "total_cost" in result.figures.get("holdout", {})
    return [words for words, applies in limits.items() if applies and tried]


def outage_lines(result: Record) -> list[str]:
    """Which outages the plan withstands."""
    if (table := result.contingencies) is None:
        return []
    withstood = f"{table.secure.sum():,} of {counted(len(table), 'outage')}"
    lines = ["", f"Withstands {withstood} with no load lost{scope(result, ', ')}"]
    for words, chosen in (
        ("FAILS after", table.probability.isna()),
        ("Loses priced load after", table.probability.notna()),
    ):
        if len(losing := table[chosen & ~table.secure.astype(bool)]):
            lines.append(
                f"{words}: " + listing(f"{row.outage} ({row.load_lost_mw:,.1f} MW)" for row in losing.itertuples())
            )
    if len(parting := table[table.islanded != ""]):
        lines.append(
            "Islanding: "
            + listing(f"{row.outage} ({listing(row.islanded.split(', '))})" for row in parting.itertuples())
        )
    if "endurance_hours" in table:
        lasting = table.dropna(subset="endurance_hours").to_dict("records")
        lines += [f"After {row['outage']}, out for {row['duration_hours']:g} h, {_endurance(row)}" for row in lasting]
    return lines


def _endurance(row: dict[Any, Any]) -> str:
    def span(hours: float) -> str:
        return f"for {hours:,.4g} h" + " or more" * (hours > row["longest_tried_hours"] - 0.011)

    exact = row.get("exact_endurance_hours", math.nan)
    return f"all load can be served {span(row['endurance_hours'])}" + (
        "" if math.isnan(exact) else f"; under exact physics, {span(exact)}"
    )


def _comparison(result: Record, exact: dict[str, Any] | None) -> list[str]:
    """Costs and indices, the linear model's beside the exact ones."""
    columns = {
        "linear": {**result.costs, "total_cost": result.total_cost, "lower_bound": result.lower_bound, **result.indices}
    }
    if exact is not None and exact["total_cost"] is not None:
        columns["exact"] = {"investment_cost": result.costs.investment_cost, **exact, **exact["indices"]}
        columns["exact"] = {key: value for key, value in columns["exact"].items() if value is not None}

    def row(label: str, cells: Any) -> str:
        return (f"{label:<30}" + "".join(f"{cell:>16}" for cell in cells)).rstrip()

    lines = ["", row(f"Cost, {money_unit(result)}", columns)]
    for key in (*result.costs.index, "total_cost", "lower_bound"):
        label = "  " + key.removesuffix("_cost").replace("_", " ")
        lines.append(row(label, [money(column[key]) if key in column else "" for column in columns.values()]))
    measures = [
        row(f"  {label}", [format(column[key], style) if key in column else "" for column in columns.values()])
        for key, (label, style) in measures_of(result).items()
        if any(key in column for column in columns.values())
    ]
    return lines + (["", "Operation", *measures] if measures else [])


def _verdict(result: Record, exact: dict[str, Any] | None) -> list[str]:
    lines = ["", *unserved_lines(result)]
    if exact is None:
        lines.append("Not checked under exact physics")
    elif exact["passed"]:
        lines += [f"The {name} network is not checked under exact physics" for name in unchecked(result)]
        lines.append(
            f"Passes exact physics in {every_snapshot(exact)}; largest residual {exact['max_residual_pu']:.0e} p.u."
        )
    else:
        lines += ["FAILS the exact check:", *(f"- {problem}" for problem in exact["problems"])]
        if exact["failed_levels"] and len(result.case.levels) > 1:
            lines.append(f"Levels that fail: {', '.join(exact['failed_levels'])}")
    return lines + certificate_lines(result, exact) + [f"Note: {notice}" for notice in result.notices]


def unchecked(result: Record) -> list[str]:
    """The network, if any, that an exact check left linear for want of data."""
    case, exact = result.case, result.exact
    if exact is None:
        return []
    lacking = {
        "power": len(case.buses) and "voltage_pu" not in exact,
        "gas": len(case.nodes) and not has_pressures(case),
    }
    return [name for name, lacks in lacking.items() if lacks]


def every_snapshot(exact: dict[str, Any]) -> str:
    """The snapshots of an exact check."""
    return "its one snapshot" if exact["snapshots"] == 1 else f"all {exact['snapshots']:,} snapshots"


def certificate_lines(result: Record, exact: dict[str, Any] | None) -> list[str]:
    """What was proved under exact physics, if that was asked for."""
    if exact is None or "lower_bound" not in exact:
        return []
    if exact["lower_bound"] is None:
        return ["No bound is certified under exact physics"]
    given = result.figures["certificate"]["given_plan"]
    subject, best = ("no operation of this plan", "its cheapest") if given else ("no plan", "the optimum")
    bound = f"{subject} costs less than {money(exact['lower_bound'])} {money_unit(result)}{scope(result)}"
    within = "" if exact["gap"] is None else f", so this one is within {exact['gap']:.3%} of {best}"
    return [f"Certified under exact physics: {bound}{within}"]


def unserved_lines(result: Record) -> list[str]:
    """The loads that are shed, under exact physics if that was checked."""
    operation, lines = result.operation if result.exact is None else result.exact, []
    for carrier, where in CARRIERS.items():
        if (name := where.unserved) in operation:
            worst = operation[name].max(operation[name].dims[:-1]).to_series().sort_values(ascending=False)
            if len(short := worst[worst > UNSERVED_MW]):
                lines.append(
                    f"Unserved {carrier}, at worst{' in the kept scenarios' * ('draws' in result.figures)}: "
                    + listing((f"{figure(mw)} MW of load {load}" for load, mw in short.items()), 4)
                )
    return lines
