"""Write the power side of a case as a MATPOWER file."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from coplan.case.atomic import replacing_file
from coplan.case.case import Case
from coplan.case.derived import possible, quietly
from coplan.case.schema import TABLES
from coplan.case.settings import SECTIONS
from coplan.case.topology import islands
from coplan.case.words import listing
from coplan.case.years import annual_cost
from coplan.errors import InputError, warn
from coplan.io import matpower_columns as columns
from coplan.io.extras import POWER_FLOW_TABLES, for_power_flow, power_extras, warn_of_reverse_losses

_POINTS_OF_A_SQUARE = 21


def write_matpower(case: Case, path: Path) -> None:
    """Write one row for each unit. Candidate lines go to `ne_branch`, other candidates are out of service."""
    if case.buses.empty:
        raise InputError(f"{path}: the case has no power network to write as MATPOWER; save it as a folder or workbook")
    _warn_of_losses(case, path)
    case = for_power_flow(case)
    spread = {
        table: getattr(case, table).assign(annual_cost=annual_cost(case, table).to_numpy(), capital_cost=np.nan)
        for table in ("lines", "links", "generators")
    }
    case = quietly(case, **spread)
    number = pd.Series(range(1, len(case.buses) + 1), index=case.buses.index)
    generators, lines, links = (_by_unit(frame, number) for frame in (case.generators, case.lines, case.links))
    generators = generators.fillna({"p_max_mw": np.inf, "q_max_mvar": np.inf, "q_min_mvar": -np.inf})
    schedule = generators.schedule_mw
    generators = generators.assign(pg=schedule, has_schedule=schedule.notna() * 1, vg=1.0, mbase=case.base_mva)
    lines = lines.assign(rate_c=lines.emergency_mva)
    lines = lines.fillna({"angle_min_deg": -360, "angle_max_deg": 360})
    lines = lines.assign(tap=lines.tap.where((lines.tap != 1) | (lines.shift_deg != 0), 0))
    offered, branches = lines[lines.annual_cost.notna()].assign(status=1), lines[lines.annual_cost.isna()]
    links = links.fillna({"p_min_mw": -np.inf, "p_max_mw": np.inf}).assign(vf=1.0, vt=1.0)
    for column in ("p_min_mw", "p_max_mw"):
        # MATPOWER applies a negative limit to what arrives at the "to" end, which is net of the losses.
        links[column] = links[column].mask(links[column] < 0, links[column] - links.loss_mw)
    buses = _buses(case, number)

    function = re.sub(r"\W", "_", path.stem, flags=re.ASCII)
    parts = [f"function mpc = {function if function[:1].isalpha() else 'case_' + function}\n", "mpc.version = '2';"]
    parts.append(f"mpc.baseMVA = {_cell(case.base_mva)};\n")
    tables = {
        "bus": (buses, columns.BUS_COLUMNS),
        "gen": (generators, columns.GEN_COLUMNS),
        "branch": (branches, columns.BRANCH_COLUMNS),
        "ne_branch": (offered, (*columns.BRANCH_COLUMNS, "annual_cost")),
        "dcline": (links, columns.DCLINE_COLUMNS),
    }
    for name, (frame, names) in tables.items():
        if len(frame) or name in ("gen", "branch"):
            header = (
                "%column_names% " + " ".join(columns.NE_BRANCH_NAMES) if name == "ne_branch" else "% " + " ".join(names)
            )
            parts.append(
                header + "\n" + _array(name, frame.reindex(columns=list(names)).fillna(0).to_numpy(float), "[]")
            )
            parts.append(_array(f"coplan_{name}", frame[list(columns.EXTRAS[name])].to_numpy(object), "{}"))
    parts.append(_array("gencost", _cost_rows(generators, case), "[]"))
    if len(links):
        parts.append(
            _array("dclinecost", [(columns.POLYNOMIAL, 0, 0, 2, cost, 0) for cost in links.cost_per_mwh], "[]")
        )
    parts.append(_array("coplan_levels", case.levels[["hours", "factor"]].itertuples(), "{}"))
    parts.append(_array("coplan_settings", _setting_rows(case), "{}"))
    with replacing_file(path) as fresh:
        fresh.write_text("\n".join(parts), encoding="utf-8")


def _warn_of_losses(case: Case, path: Path) -> None:
    lost = [table for table in TABLES if table not in POWER_FLOW_TABLES and len(getattr(case, table))]
    if (case.generators.gas_node != "").any():
        lost.append("the fuel of gas-fired units")
    lost += power_extras(case)
    if case.discount_rate or any(
        rows.lifetime_years.notna().any() for rows in (case.lines, case.links, case.generators)
    ):
        lost.append("the discount rate and lifetimes, but for the annual costs that they give")
    lines = possible(case.lines)
    references = islands(case.buses.index, lines.from_bus, lines.to_bus)[(case.buses.angle_max_deg == 0).to_numpy()]
    if (case.buses.angle_max_deg > 0).any() or len(set(references)) < len(references):
        lost.append("limits on bus angles")
    if case.loads.bus.duplicated().any() and (case.lost_load or case.uncertainty):
        lost.append("the separate loads of a bus, which are summed")
    if lost:
        warn(f"{path.name}: MATPOWER has no place for {', '.join(lost)}; left out")
    warn_of_reverse_losses(path.name, case.links.index, case.links)


def _by_unit(assets: pd.DataFrame, number: pd.Series) -> pd.DataFrame:
    """A row for each unit, with bus numbers. Only candidates keep an `annual_cost`."""
    copies = (assets.existing + assets.max_new).clip(lower=1)
    units = assets.loc[assets.index.repeat(copies)].reset_index()
    rank = units.groupby("name").cumcount()
    ends = {end: number[units[end]].to_numpy() for end in units.columns.intersection(["bus", "from_bus", "to_bus"])}
    new = (rank >= units.existing) & (units.max_new > 0)
    return units.assign(**ends, status=(rank < units.existing) * 1, annual_cost=units.annual_cost.where(new))


def _buses(case: Case, number: pd.Series) -> pd.DataFrame:
    buses, loads, lines = case.buses, case.loads.reset_index().groupby("bus"), possible(case.lines)
    running = case.generators.query("existing > 0")
    capacity = (running.p_max_mw.fillna(np.inf) * running.existing).groupby(running.bus).sum().reindex(buses.index)
    merit = capacity.fillna(-1).where(buses.angle_max_deg != 0, np.inf)
    kind = pd.Series(np.where(capacity.notna(), columns.GENERATOR_BUS, columns.LOAD_BUS), index=buses.index)
    kind[merit.groupby(islands(buses.index, lines.from_bus, lines.to_bus)).idxmax()] = columns.REFERENCE_BUS
    demand = {"p_mw": loads.p_mw.sum(), "q_mvar": loads.q_mvar.sum(), "load": loads["name"].first()}
    return buses.assign(id=number, type=kind, area=1, vm=1, zone=1, **demand).fillna({"load": ""}).reset_index()


def _cost_rows(generators: pd.DataFrame, case: Case) -> list[list[float]]:
    curves, rows, sampled = dict(list(case.cost_points.sort_values("p_mw").groupby("generator"))), [], []
    demand = case.loads.p_mw.clip(lower=0).sum() * case.levels.factor.max()
    keys = ["name", "p_min_mw", "p_max_mw", "cost_per_mw2h", "cost_per_mwh", "cost_per_h"]
    for name, least, most, *terms in generators[keys].itertuples(index=False):
        if name not in curves:
            rows.append([columns.POLYNOMIAL, 0, 0, 3, *terms])
            continue
        outputs = known = curves[name].p_mw.to_numpy()
        if terms[0]:
            outputs = np.union1d(known, np.linspace(least, max(min(most, 2 * demand), least), _POINTS_OF_A_SQUARE))
            outputs = outputs[np.diff(outputs, prepend=-np.inf) > 1e-6]
            sampled.append(name)
        costs = make_interp_spline(known, curves[name].cost_per_h, k=1)(outputs) + np.polyval(terms, outputs)
        rows.append([columns.PIECEWISE, 0, 0, len(outputs), *np.column_stack([outputs, costs]).ravel()])
    if sampled:
        warn(f"the quadratic cost of {listing(sampled)} is sampled into its piecewise curve")
    width = max(map(len, rows), default=0)
    return [row + [0] * (width - len(row)) for row in rows]


def _setting_rows(case: Case) -> list[tuple[str, str, str, float]]:
    rows = []
    for section in SECTIONS:
        for key, value in getattr(case, section).items():
            is_text = isinstance(value, str | bool)
            rows.append((section, key, str(value).lower() if is_text else "", np.nan if is_text else value))
    return rows


def _array(name: str, rows: Iterable[Iterable[Any]], brackets: str) -> str:
    body = "".join("\t" + "\t".join(map(_cell, row)) + ";\n" for row in rows)
    return f"mpc.{name} = {brackets[0]}\n{body}{brackets[1]};\n"


def _cell(value: Any) -> str:
    if isinstance(value, str):
        # A line break would end the string, and MATLAB would run the rest of a name as code.
        return "'" + re.sub(r"[\x00-\x1f\x85\u2028\u2029]", " ", value).replace("'", "''") + "'"
    return repr(float(value)).removesuffix(".0").replace("inf", "Inf").replace("nan", "NaN")
