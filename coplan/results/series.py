"""An operation over time, summed by kind of plant: dispatch, stored energy, prices and linepack."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from coplan.case.schema import CARRIERS, LOADS, PLANTS, TABLES
from coplan.results.build_list import full_name, noun_of
from coplan.results.outcomes import UNSERVED_MW
from coplan.results.tables.balance import injections
from coplan.results.tables.rows import Rows

SHED, DEMAND, OTHER = "load shedding", "demand", "all others"
SHEDDING_WORDS = r"load[ _-]?shed|shedding|lost[ _-]?load|unserved|^(shed|voll|load)$"
"""In the name of a kind of plant, these say that it stands for load shedding."""
_INJECTED = "negative loads"
_MOST_NAMED, _MOST_KINDS = 8, 14
_NEGLIGIBLE = 1e-5
"""Of a carrier's largest flow: a series that stays below this is left out."""
_OF_THE_NETWORK = {"pipes": "linepack", "compressors": "compressor fuel"}


@dataclass(frozen=True)
class Series:
    """Values over year, level and scenario."""

    name: str
    kind: str
    """What decides its colour. A store's charging and discharging are of one kind."""
    role: Literal["supply", "use", "line", "low", "high"]
    """Supplies stack above zero, and uses, which are negative, below. `low` and `high` bound a range."""
    values: np.ndarray


@dataclass(frozen=True)
class TimeChart:
    """Series that belong on one axis."""

    carrier: str
    title: str
    unit: str
    series: list[Series]


def kinds_of(rows: Rows, table: str) -> pd.Series:
    """By name, what each plant is summed under: its carrier; else its name if there are few, or else its table."""
    plants = getattr(rows.case, table)
    words = plants.get("carrier", pd.Series("", index=plants.index)).astype(object)
    few, noun = (words == "").sum() <= _MOST_NAMED, noun_of(table)
    rest = "other " * bool((words != "").any()) + f"{noun}s"
    return words.where(words != "", [full_name(table, name) for name in plants.index] if few else rest)


def carrier_words(carrier: str) -> str:
    """Points that name no carrier are summed as `other`."""
    return "other carriers" if carrier == "other" else carrier


def with_noun(kind: str, table: str) -> str:
    """A kind of plant in words that say its table: `wind generators` for the carrier `wind`."""
    return kind if TABLES[table].dim in kind.lower() else f"{kind} {noun_of(table)}s"


def dispatch_charts(rows: Rows) -> list[TimeChart]:
    """For each carrier in MW: all supplies with the load that is shed, less all other uses, equal its demand."""
    sums: dict[str, dict[tuple, np.ndarray]] = defaultdict(lambda: defaultdict(lambda: np.zeros(rows.shape)))
    for flow, keys, mw in injections(rows):
        for carrier in keys.place_carrier.unique():
            here, total = (keys.place_carrier == carrier).to_numpy(), sums[carrier]
            if flow.table in LOADS:
                shed = rows.output(flow.table, "unserved_mw")[..., flow.rows[here]].sum(axis=-1)
                total["shed", SHED] += shed
                total["demand", DEMAND] += shed - mw[..., here].clip(max=0).sum(axis=-1)
                total["supply", _INJECTED, _INJECTED] += mw[..., here].clip(min=0).sum(axis=-1)
            elif flow.table in PLANTS:
                kinds = kinds_of(rows, flow.table).to_numpy()[flow.rows]
                for kind in pd.unique(kinds[here]):
                    own = mw[..., here & (kinds == kind)]
                    total["supply", kind, kind] += own.clip(min=0).sum(axis=-1)
                    use = f"{kind}, charging" if flow.table == "stores" else f"to {with_noun(kind, flow.table)}"
                    total["use", kind, use] += own.clip(max=0).sum(axis=-1)
            else:
                total["network", _OF_THE_NETWORK.get(flow.table, "losses")] += mw[..., here].sum(axis=-1)
    charts = [
        TimeChart(c, f"Supply and use of {carrier_words(c)}", "MW", list(_balance(rows, total)))
        for c, total in sums.items()
    ]
    order = list(CARRIERS)
    charts.sort(key=lambda chart: order.index(chart.carrier if chart.carrier in order else "other"))
    return [chart for chart in charts if any(series.role == "supply" for series in chart.series)]


def _balance(rows: Rows, total: dict[tuple, np.ndarray]) -> Iterator[Series]:
    least = max(_NEGLIGIBLE * max(abs(values).max() for values in total.values()), UNSERVED_MW / 10)
    found = []
    for (part, kind, *named), values in total.items():
        if named:
            found.append(Series(named[0], kind, part, values))
        elif part == "network":
            given, taken = ("from linepack", "into linepack") if kind == "linepack" else (f"negative {kind}", kind)
            found += [Series(given, kind, "supply", values.clip(min=0)), Series(taken, kind, "use", values.clip(max=0))]
    for role in ("supply", "use"):
        own = [series for series in found if series.role == role and abs(series.values).max() > least]
        own.sort(key=lambda series: -abs(yearly_mwh(rows, series)).sum())
        # What varies least lies nearest the axis, as base load does.
        yield from sorted(own[:_MOST_KINDS], key=lambda series: series.values.std() / abs(series.values).mean())
        if rest := own[_MOST_KINDS:]:
            name = OTHER if role == "supply" else "all other uses"
            yield Series(name, OTHER, rest[0].role, np.sum([series.values for series in rest], axis=0))
    if ("shed", SHED) in total:
        if total["shed", SHED].max() > UNSERVED_MW:
            yield Series(SHED, SHED, "supply", total["shed", SHED])
        yield Series(DEMAND, DEMAND, "line", total["demand", DEMAND])


def yearly_mwh(rows: Rows, series: Series) -> np.ndarray:
    """The expected energy of a series of MW, in each year."""
    return rows.yearly(series.values[..., None])[:, 0]


def storage_charts(rows: Rows) -> list[TimeChart]:
    """For each carrier, the MWh in each kind of store at the end of each level."""
    if not len(rows.case.stores):
        return []
    held, charts = rows.output("stores", "mwh"), []
    stores = rows.keys("stores").assign(kind=kinds_of(rows, "stores").to_numpy())
    for carrier, own in stores.groupby("place_carrier", sort=False):
        sums = {str(kind): held[..., part.index].sum(axis=-1) for kind, part in own.groupby("kind", sort=False)}
        series = [Series(kind, kind, "line", mwh) for kind, mwh in sums.items() if abs(mwh).max() > UNSERVED_MW]
        charts += [TimeChart(str(carrier), f"Energy in stores of {carrier_words(str(carrier))}", "MWh", series)] * bool(
            series
        )
    return charts


def price_charts(rows: Rows) -> list[TimeChart]:
    """For power and for each gas, the range of the nodal prices in $/MWh, and their mean weighted by demand."""
    charts = []
    for name in ("power", "gas"):
        where = CARRIERS[name]
        if where.price not in rows.operation or rows.operation[where.price].isnull().all():
            continue
        prices, places = rows.array(rows.operation[where.price]), rows.operation.indexes[where.place]
        # Where nothing is demanded, all places weigh the same.
        weights, loads = np.full(prices.shape, 1e-9), getattr(rows.case, where.table)
        wanted = rows.flow(where.table) + rows.output(where.table, "unserved_mw")
        np.add.at(weights.T, places.get_indexer(loads[where.place]), wanted.clip(min=0).T)
        carriers = rows.placed(pd.DataFrame(index=places), f"{where.place}:" + places).place_carrier.to_numpy()
        for carrier in pd.unique(carriers):
            own = prices[..., carriers == carrier]
            weight = weights[..., carriers == carrier] * np.isfinite(own)
            total = weight.sum(axis=-1)
            mean = np.nansum(own * weight, axis=-1) / np.where(total > 0, total, np.nan)
            series = [
                Series(f"lowest {where.place}", carrier, "low", np.fmin.reduce(own, axis=-1)),
                Series(f"highest {where.place}", carrier, "high", np.fmax.reduce(own, axis=-1)),
                Series("mean, weighted by demand", carrier, "line", mean),
            ]
            charts += [TimeChart(carrier, f"Nodal prices of {carrier}", "$/MWh", series)] * bool(total.any())
    return charts


def linepack_charts(rows: Rows) -> list[TimeChart]:
    """For each gas, the MWh that its pipes hold at the end of each level."""
    charts = []
    if "pipe_linepack_mwh" in rows.operation:
        held = rows.output("pipes", "linepack_mwh")
        for gas, own in rows.keys("pipes").groupby("place_carrier", sort=False):
            series = Series("linepack", "linepack", "line", held[..., own.index].sum(axis=-1))
            charts.append(TimeChart(str(gas), f"Linepack: {gas} held in the pipes", "MWh", [series]))
    return charts
