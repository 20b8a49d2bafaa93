"""Charts of any result: its costs, limits, prices, search, risk and scenarios."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.derived import demand_mw
from coplan.case.schema import CARRIERS
from coplan.case.years import peak_case
from coplan.report.style import BAD, GAS, MOST_LABELS, NEW, POWER, QUIET, Picture, money_scale, name_ticks, panels
from coplan.results.outcomes import counted_weights
from coplan.results.record import Record
from coplan.results.risk import has_tail, risk_sample
from coplan.results.text import money_unit
from coplan.uncertainty.scenarios import make_scenarios

_COSTS = {"investment_cost": NEW, "operating_cost": POWER, "lost_load_cost": BAD}
_STAGES = {"outages": GAS, "draws": QUIET, "check": NEW, "repair": BAD, "certify": POWER, "full year": "purple"}
_MOST_AS_VECTORS = 200
_PLACES = {
    "voltage_pu": ("buses", "v_min_pu", "v_max_pu", "voltage, p.u.", POWER),
    "pressure_bar": ("nodes", "p_min_bar", "p_max_bar", "pressure, bar", GAS),
}


def draw_costs(result: Record) -> Picture:
    """The parts of the cost, in the model and under exact physics, with the lower bound."""
    exact, bars = result.summary["exact"], {"linear model": result.costs}
    if exact and exact["total_cost"] is not None:
        bars["exact physics"] = {**result.costs, **exact}
    figure, (axes,) = panels(height=1.3 + 0.45 * len(bars))
    scale, unit = money_scale(result.costs.abs().max())
    above, below = np.zeros((2, len(bars)))
    for name, colour in _COSTS.items():
        amounts = np.array([bar[name] for bar in bars.values()]) / scale
        label = name.removesuffix("_cost").replace("_", " ")
        axes.barh(list(bars), amounts, left=np.where(amounts < 0, below, above), color=colour, label=label)
        above, below = above + amounts.clip(min=0), below + amounts.clip(max=0)
    if np.isfinite(result.lower_bound):
        axes.axvline(result.lower_bound / scale, color="black", ls="--", lw=1, label="lower bound")
    axes.set_xlabel(unit + money_unit(result)[1:])
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def draw_limits(result: Record) -> Picture | None:
    """The range of each voltage and pressure, against its limits: exact where it was checked."""
    operation = result.exact if result.exact is not None and result.exact.solved.any() else result.operation
    names = [name for name in _PLACES if name in operation]
    if not names:
        return None
    figure, all_axes = panels(len(names), width_ratios=[_width(operation[name]) for name in names])
    for axes, name in zip(all_axes, names, strict=True):
        (table, low, high, label, colour), values = _PLACES[name], operation[name]
        values = _in_order(values, values.min(values.dims[:-1]))
        rows, at = getattr(result.case, table).loc[values.indexes[values.dims[-1]]], np.arange(values.shape[-1])
        _draw_ranges(axes, values, colour)
        for column in (low, high):
            axes.hlines(rows[column], at - 0.5, at + 0.5, color=BAD, lw=1, rasterized=len(at) > _MOST_AS_VECTORS)
        axes.set_ylabel(label)
    return figure


def _width(values: xr.DataArray) -> float:
    return min(values.shape[-1], 2 * MOST_LABELS) ** 0.5


def _in_order(values: xr.DataArray, by: xr.DataArray) -> xr.DataArray:
    """Places that are too many to name are sorted, which shows how many lie beyond any value."""
    return values.isel({by.dims[0]: np.argsort(by.to_numpy())}) if by.size > MOST_LABELS else values


def _draw_ranges(axes: Any, values: xr.DataArray, colour: str) -> None:
    ends, at = (values.min(values.dims[:-1]), values.max(values.dims[:-1])), np.arange(values.shape[-1])
    style = {"color": colour, "rasterized": len(at) > _MOST_AS_VECTORS}
    axes.vlines(at, *ends, alpha=0.5, lw=np.clip(200 / len(at), 0.4, 6), **style)
    axes.plot(np.tile(at, 2), np.concatenate(ends), "_", ms=np.clip(300 / len(at), 1, 8), **style)
    if len(at) > MOST_LABELS:
        axes.set_xlabel(f"{values.dims[-1]}, by rank")
    else:
        name_ticks(axes.xaxis, values.indexes[values.dims[-1]])
        axes.set_xlabel(values.dims[-1])


def draw_prices(result: Record) -> Picture | None:
    """Each nodal price: its mean over the hours, and its range."""
    operation = result.operation
    names = [
        c.price
        for c in (CARRIERS["power"], CARRIERS["gas"])
        if c.price in operation and operation[c.price].notnull().any()
    ]
    if not names:
        return None
    figure, all_axes = panels(len(names), width_ratios=[_width(operation[name]) for name in names])
    for axes, name in zip(all_axes, names, strict=True):
        prices, colour = operation[name], GAS if name.startswith("gas") else POWER
        mean = prices.weighted(operation.hours * operation.probability).mean(prices.dims[:-1])
        _draw_ranges(axes, _in_order(prices, mean), colour)
        size = np.clip(300 / mean.size, 1.5, 6)
        axes.plot(_in_order(mean, mean).to_numpy(), "o", color=colour, ms=size, rasterized=mean.size > _MOST_AS_VECTORS)
        axes.set_ylabel(rf"{'gas' if colour == GAS else 'power'}, \$/MWh")
        if abs(prices).max() > 20 * (usual := max(float(abs(prices).median()), 1.0)):
            axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(usual)))
            axes.yaxis.set_major_formatter("{x:,.0f}")
    return figure


def _shade_stages(axes: Any, history: pd.DataFrame) -> None:
    """A band for each part of the run that follows the first search."""
    starts = history[history.stage != history.stage.shift()]
    spans = starts.assign(end=starts.seconds.shift(-1)).dropna(subset="end")
    for stage, rows in spans[spans.stage.isin(_STAGES)].groupby("stage", sort=False):
        bars = list(zip(rows.seconds, rows.end - rows.seconds, strict=True))
        style = {"color": _STAGES[stage], "alpha": 0.12, "lw": 0, "transform": axes.get_xaxis_transform()}
        axes.broken_barh(bars, (0, 1), label=stage, **style)


def draw_convergence(result: Record) -> Picture | None:
    """The bounds as the search went on, or the size of a front."""
    history = result.history.replace([np.inf, -np.inf], np.nan)
    if len(history) < 2:
        return None
    figure, (axes,) = panels(height=2.8)
    if "front" in history:
        axes.step(history.seconds, history.front, where="post", color=POWER)
        axes.set(xlabel="seconds", ylabel="plans on the front")
        return figure
    scale, unit = money_scale(result.total_cost)
    for name, label, colour in (("lower_bound", "lower bound", QUIET), ("upper_bound", "best plan", POWER)):
        axes.step(history.seconds, history[name] / scale, ".-", where="post", color=colour, label=label)
    if "stage" in history:
        _shade_stages(axes, history)
    # The first bounds are far off, and would flatten all that matters.
    low, high = axes.get_ylim()
    reach = max(0.1, 2 * min(result.gap, 10)) * abs(result.total_cost) / scale + 1e-9
    # A plan that was checked matters too, however far a repair moved its cost.
    checked = history.upper_bound[history.stage.isin(["check", "repair"])].dropna() if "stage" in history else []
    costs = np.array([result.total_cost, *checked]) / scale
    axes.set(xlabel="seconds", ylabel=unit, ylim=(max(low, costs.min() - reach), min(high, costs.max() + reach)))
    axes.set_ylim(*np.add(axes.get_ylim(), [-1e-3 * reach, 1e-3 * reach]))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def draw_risk(result: Record) -> Picture | None:
    """How likely the cost and the unserved energy are to reach each value, over the draws or the scenarios."""
    outcomes, words = risk_sample(result)
    if not has_tail(result) or (outcomes := outcomes[np.isfinite(outcomes.total_cost)]).empty:
        return None
    (scale, unit), weights = money_scale(outcomes.total_cost.abs().max()), counted_weights(outcomes, {})
    curves = {f"total cost, {unit}{money_unit(result)[1:]}": (outcomes.total_cost / scale, POWER)}
    if outcomes.loss_of_load_hours.any():
        curves["unserved energy, MWh/year"] = outcomes.unserved_mwh, BAD
    figure, all_axes = panels(len(curves), height=3, sharey=True)
    for axes, (label, (values, colour)) in zip(all_axes, curves.items(), strict=True):
        _draw_exceedance(axes, values.to_numpy(), weights, color=colour, label=words)
        axes.axvline(weights @ values, color="black", ls="--", lw=1, label="mean")
        axes.set_xlabel(label)
    all_axes[0].set_ylabel("chance of at least this")
    all_axes[0].legend(frameon=False)
    return figure


def _draw_exceedance(axes: Any, values: np.ndarray, probability: np.ndarray, **style: str) -> None:
    order = np.argsort(values)
    axes.step(values[order], probability[order][::-1].cumsum()[::-1], **style)
    axes.set_yscale("log")
    axes.xaxis.set_major_formatter("{x:,.10g}")
    axes.locator_params("x", nbins=5)
    axes.yaxis.set_major_formatter(lambda chance, _: f"{100 * chance:g}%")
    axes.yaxis.set_minor_formatter(lambda chance, _: f"{100 * chance:g}%" * bool(probability.min() > 0.1))


def draw_scenarios(result: Record) -> Picture | None:
    """How likely each total peak demand is to be exceeded, before and after the reduction."""
    kept, case = result.scenarios, peak_case(result.case)
    carriers = [carrier for carrier, where in CARRIERS.items() if len(getattr(case, where.table))]
    if kept.sizes["scenario"] == 1 or not carriers:
        return None
    sets = {f"{kept.sizes['scenario']} scenarios": kept}
    if kept.attrs["samples"] > kept.sizes["scenario"]:
        sets = {
            f"{kept.attrs['samples']:,} draws": make_scenarios(
                case, int(kept.attrs["samples"]), result.settings["seed"]
            ),
            **sets,
        }
    figure, all_axes = panels(len(carriers), height=3, sharey=True)
    for axes, carrier in zip(all_axes, carriers, strict=True):
        for (label, scenarios), colour in zip(sets.items(), (QUIET, POWER)[-len(sets) :], strict=True):
            demand = (
                demand_mw(case, scenarios, carrier)
                .transpose("level", "scenario", ...)
                .to_numpy()
                .sum(axis=-1)
                .max(axis=0)
            )
            _draw_exceedance(axes, demand, scenarios.probability.to_numpy(), color=colour, label=label)
        axes.set_xlabel(f"peak {carrier} demand, MW")
    all_axes[0].set_ylabel("chance of at least this")
    all_axes[0].legend(frameon=False)
    return figure
