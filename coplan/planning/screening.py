"""Contingency analysis (N-1 screening) of a plan and its dispatch.

Line outage distribution factors give the flows where they are exact: DC flow, with no islanding. Every other
contingency is an LP of least load shedding. See Wood, Wollenberg and Sheblé, Power Generation, Operation, and Control.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import groupby

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.case import Case, once_per_case
from coplan.case.components import is_continuous
from coplan.case.derived import (
    circuit_rating_mva,
    emergency_rating,
    labelled,
    nominal_demand_mw,
    quietly,
    row_labels,
    shifter_lines,
)
from coplan.case.emergency import steps_of
from coplan.case.outages import Contingency, Outage, islanded
from coplan.case.schema import CARRIERS
from coplan.case.years import Builds, planned_case, units_in_service
from coplan.model.algebra import along, pick
from coplan.model.corrections import Branch
from coplan.model.network import TRACE_OF_A_PRICE, build_screen
from coplan.physics.factors import OutageFactors
from coplan.planning.fictitious_losses import fictitious_losses
from coplan.planning.size import batches
from coplan.planning.study import Study
from coplan.solve.deadline import Deadline

NOTICEABLE_MW = 1e-3
_USUAL_LOSSES = 0.05
_OVERLOADED = 1 + 1e-6
_COLUMNS = ["loading", "heaviest", "lost_mw", "forbidden_mw", "unbalanced_mva"]


@dataclass(frozen=True)
class Finding:
    """What one contingency does in each snapshot of its level."""

    contingency: Contingency
    snapshots: pd.DataFrame
    """The worst `loading` and the `heaviest` line, `lost_mw`, its `forbidden_mw` part, and `unbalanced_mva`."""
    fictitious: frozenset[Branch] = frozenset()

    @property
    def violation(self) -> float:
        """The most MW by which a rule is broken."""
        return float((self.snapshots.forbidden_mw + self.snapshots.unbalanced_mva).max())

    @property
    def fails(self) -> bool:
        """Whether it loses load that must be served, or has no operating point at all."""
        return self.violation > NOTICEABLE_MW

    @property
    def matters(self) -> bool:
        """Whether it must enter the model: it is violated, or sheds load that has a cost."""
        probability = self.contingency.outage.probability
        return probability != 0 and (self.fails or self.snapshots.lost_mw.max() > NOTICEABLE_MW)


class Screen:
    """One operated plan, to be tried against outages."""

    def __init__(self, study: Study, builds: Builds, operation: xr.Dataset) -> None:
        self.study, self.builds, self.operation = study, builds, operation
        self.case = study.case
        self.units = cache(lambda table: units_in_service(study.case, table, builds[table]))
        """A table's units in service, in each year."""
        self.rating = circuit_rating_mva(
            self.case, study.scenarios, emergency_rating(self.case.lines), self.units("upratings")
        )
        """One circuit's MVA after an outage."""

    def _happens(self, outage: Outage) -> np.ndarray:
        """For each year, whether the plan has anything in service that an outage takes."""
        rows = ((table, row_labels(self.case, table).get_loc(name), lost) for table, name, lost in outage.losses)
        had = (
            (self.units(table).data + is_continuous(self.case, table))[..., row] * (lost > 0)
            for table, row, lost in rows
        )
        return np.any([np.atleast_1d(units > 0) for units in had], axis=0)

    def possible(self, outages: Sequence[Outage]) -> list[Outage]:
        """The outages that take something which the plan has."""
        return [outage for outage in outages if self._happens(outage).any()]

    def _snapshots(self, summary: xr.Dataset, label: str, outage: Outage) -> pd.DataFrame:
        """One level of a summary, in the years in which the outage can happen."""
        level, dims = (
            summary.indexes["level"].get_loc(label),
            [dim for dim in ("year", "scenario") if dim in summary.dims],
        )
        columns = {name: summary.variables[name].transpose("level", *dims).data[level].ravel() for name in _COLUMNS}
        frame = pd.DataFrame(columns, pd.MultiIndex.from_product([summary.indexes[dim] for dim in dims]))
        return frame[np.repeat(self._happens(outage), summary.sizes["scenario"])]

    def run(self, outages: Sequence[Outage], levels: Sequence[str], estimate_only: bool = False) -> list[Finding]:
        """A finding for each outage in each level. With `estimate_only`, an overload stands for the load shedding."""
        estimates = {finding.contingency: finding for finding in self._by_distribution_factors(outages, levels)}
        findings, doubtful = {}, []
        for contingency in (Contingency(outage, level) for outage in outages for level in levels):
            estimate, outage = estimates.get(contingency), contingency.outage
            enough = estimate_only and outage.preventive and outage.probability is None
            if estimate and self.factors_are_exact and (enough or not estimate.fails):
                findings[contingency] = estimate
            else:
                doubtful.append(contingency)
        steps = len(steps_of(self.case, doubtful, self.study.settings.linepack)) // max(len(doubtful), 1)
        for part in batches(self.case, len(doubtful), steps * self.operation.sizes["scenario"]):
            if part.start:
                self.study.tracker.say(self.study.deadline, f"{part.start} of {len(doubtful)} contingencies")
            for found in self._by_lp(doubtful[part]):
                estimate = estimates.get(found.contingency)
                if estimate is not None and found.contingency.outage.preventive:
                    # The LP sheds load to stay within ratings; the planner wants to see the overload too.
                    shed = found.snapshots.lost_mw + found.snapshots.unbalanced_mva > NOTICEABLE_MW
                    worse = shed & (estimate.snapshots.loading > found.snapshots.loading)
                    found.snapshots.update(estimate.snapshots.loc[worse, ["loading", "heaviest"]])
                findings[found.contingency] = found
        return list(findings.values())

    @property
    def factors_are_exact(self) -> bool:
        """Whether distribution factors give the flows after an outage."""
        settings, case = self.study.settings, self.study.case
        return settings.power == "dc" and settings.form == "milp" and not (case.buses.angle_max_deg > 0).any()

    def _by_distribution_factors(self, outages: Sequence[Outage], levels: Sequence[str]) -> Iterator[Finding]:
        """Outages of lines that island nothing, with the dispatch unchanged. Here `lost_mw` is the overload."""
        operation, case = self.operation, self.case
        if "angle_deg" not in operation or not any(outage.touches("lines") for outage in outages):
            return
        factors = [OutageFactors(case, in_service) for in_service in np.atleast_2d(self.units("lines"))]
        lines, before, unserved = labelled(case, "lines"), operation.line_mw, _unserved_mw(case, operation)[0]
        shift = lines.shift_deg
        if "shifter_deg" in operation:
            shift = shift + operation.shifter_deg.dot(xr.DataArray(shifter_lines(case), dims=["shifter", "line"]))
        yearly = before.to_numpy().reshape(len(factors), -1, before.sizes["line"])
        for outage in outages:
            lost = outage.lost("lines", case.lines.index)
            if any(table != "lines" for table, _, _ in outage.losses):
                continue
            flows: list = [factor.flows_after(flow, lost) for factor, flow in zip(factors, yearly, strict=True)]
            if any(flow is None for flow in flows):
                continue
            units, after = (self.units("lines") - lost).clip(min=0), before.copy(data=np.reshape(flows, before.shape))
            loading = _loading(operation.assign(line_mw=after), units, self.rating)
            across = np.rad2deg(after / units.where(units > 0) * lines.x_pu * lines.tap / case.base_mva) + shift
            bent = (across > lines.angle_max_deg + 1e-6) | (across < lines.angle_min_deg - 1e-6)
            excess = ((loading - 1) * abs(after) / loading).where(loading > _OVERLOADED, 0) + bent
            trouble = excess.sum("line") + unserved.where(unserved > NOTICEABLE_MW, 0)
            summary = _summary(loading, trouble, trouble, trouble * 0)
            yield from (
                Finding(Contingency(outage, level), self._snapshots(summary, level, outage)) for level in levels
            )

    def _by_lp(self, contingencies: Sequence[Contingency], roughly: bool = True) -> Iterator[Finding]:
        """With `roughly`, any gas directions that cost little are accepted. What then sheds load is solved again."""
        study, case = self.study, self.study.case
        arguments = study.settings, study.scenarios, self.builds, study.corrections
        network = build_screen(_with_relative_prices(case), *arguments, contingencies, self.operation)
        # A plan that came in at the time limit must still be tried.
        settings = replace(study.settings, gap=1e-4)
        quiet = replace(study.silent(), settings=settings, deadline=Deadline(), client=None).on_highs()
        roughly = roughly and len(network.model.binaries) > 0
        enough = TRACE_OF_A_PRICE * _USUAL_LOSSES * nominal_demand_mw(case) if roughly else -np.inf
        after = quiet.operate(network, separable=True, slack=NOTICEABLE_MW / 10, good_enough=enough)[0]
        cost = after.lost_load_cost_per_h.dot(after.probability)
        accepted, doubtful = (cost <= enough).any(set(cost.dims) - {"level"}), []
        steps = steps_of(case, contingencies, settings.linepack)
        outages, (lost, required) = [step.contingency.outage for step in steps], _unserved_mw(case, after)
        missing, spare = (_summed(after, *names) for names in (_MISSING, _SPARE))
        hard = along(after.indexes["level"], [outage.probability is None for outage in outages])
        loading = lost.expand_dims(line=[""], axis=-1) * np.nan
        if "line_mw" in after:
            out = [outage.lost("lines", case.lines.index) for outage in outages]
            units = self.units("lines") - xr.DataArray(np.array(out), dims=["level", "line"])
            levels = along(after.indexes["level"], case.levels.index.get_indexer([step.level for step in steps]))
            loading = _loading(after, units, pick(self.rating, "level", levels), study.settings.has_losses)
        summary = _summary(loading, lost + missing, lost.where(hard, required) + missing, spare)
        caught = fictitious_losses(after)
        for contingency, group in groupby(steps, lambda step: step.contingency):
            shares = {step.label: step.share for step in group}
            frames = [self._snapshots(summary, label, contingency.outage) for label in shares]
            snapshots = frames[0] if len(frames) == 1 else _over_steps(frames, list(shares.values()))
            harmed = (snapshots.lost_mw + snapshots.unbalanced_mva).max() > NOTICEABLE_MW
            fictitious = frozenset(branch for branch in caught if branch[0] in shares)
            if roughly and (fictitious or (harmed and (len(shares) > 1 or accepted.sel(level=list(shares)).any()))):
                doubtful.append(contingency)
            else:
                yield Finding(contingency, snapshots, fictitious)
        if doubtful:
            yield from self._by_lp(doubtful, roughly=False)

    def table(self, findings: Sequence[Finding]) -> pd.DataFrame:
        """A row for each outage, at its worst snapshot."""
        by_outage: dict[Outage, list[Finding]] = {}
        for finding in findings:
            by_outage.setdefault(finding.contingency.outage, []).append(finding)
        rows, networks = [], cache(partial(planned_case, self.study.case, self.builds))
        for outage, its_findings in by_outage.items():
            frame = pd.concat([one.snapshots.assign(level=one.contingency.level).reset_index() for one in its_findings])
            frame = frame.assign(harm=(frame.lost_mw + frame.unbalanced_mva).round(3))
            worst = frame.sort_values(["harm", "loading"], ascending=False, kind="stable").iloc[0]
            heaviest = frame.sort_values("loading", ascending=False, kind="stable").iloc[0]
            rows.append(
                {
                    "outage": outage.name,
                    "secure": not worst.harm > NOTICEABLE_MW,
                    "worst_loading": heaviest.loading,
                    "worst_line": heaviest.heaviest,
                    "load_lost_mw": round(worst.lost_mw, 3) + 0.0,
                    "unbalanced_mva": round(worst.unbalanced_mva, 3) + 0.0,
                    **worst[frame.columns.intersection(["year", "level", "scenario"])],
                    "redispatch": not outage.preventive,
                    "probability": np.nan if outage.probability is None else outage.probability,
                    "islanded": ", ".join(islanded(networks(worst.get("year")), outage)),
                }
            )
        table = pd.DataFrame(rows or None, columns=None if rows else _TABLE)
        return table.sort_values(["load_lost_mw", "worst_loading"], ascending=False, kind="stable", ignore_index=True)


_MISSING = tuple(f"{carrier}_missing" for carrier in CARRIERS)
_SPARE = (*(f"{carrier}_surplus" for carrier in CARRIERS), "reactive_surplus", "reactive_missing")
_TABLE = ["outage", "secure", "worst_loading", "worst_line", "load_lost_mw", "probability", "islanded"]


@once_per_case
def _with_relative_prices(case: Case) -> Case:
    """The case in which any load may be shed, at positive prices in the order of the planner's own."""
    top = max(case.lost_load.values(), default=0) or 1.0
    prices = {f"{c}_per_mwh": max(case.lost_load.get(f"{c}_per_mwh", 2 * top) / top, 0.05) for c in CARRIERS}
    return quietly(case, lost_load=prices)


def _over_steps(frames: list[pd.DataFrame], shares: list[float]) -> pd.DataFrame:
    """The worst loading of a contingency's steps, and their mean MW: when a store runs dry is a matter of choice."""
    whole = frames[0].copy()
    for frame in frames[1:]:
        whole.update(frame.loc[frame.loading > whole.loading, _COLUMNS[:2]])
    whole[_COLUMNS[2:]] = sum(frame[_COLUMNS[2:]] * share for frame, share in zip(frames, shares, strict=True))
    return whole


def _summed(operation: xr.Dataset, *names: str) -> xr.DataArray:
    parts = (operation[name].sum(operation[name].dims[-1:]) for name in names if name in operation)
    return sum(parts, xr.zeros_like(operation.lost_load_cost_per_h))


def _unserved_mw(case: Case, operation: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """All lost load, and that of the carriers which have no price for it."""
    names = {carrier: where.unserved for carrier, where in CARRIERS.items()}
    required = [name for carrier, name in names.items() if f"{carrier}_per_mwh" not in case.lost_load]
    return _summed(operation, *names.values()), _summed(operation, *required)


def _loading(state: xr.Dataset, units: xr.DataArray, rating: xr.DataArray, lossy: bool = False) -> xr.DataArray:
    """Each row's flow over the emergency rating of its `units`."""
    if "line_mvar" in state:
        flow = np.hypot(state.line_mw, state.line_mvar)
    else:
        flow = abs(state.line_mw) + (state.line_loss_mw / 2 if lossy else 0)
    return flow / (units.where(units > 0) * rating.clip(min=1e-6))


def _summary(loading: xr.DataArray, *amounts: xr.DataArray) -> xr.Dataset:
    heaviest = loading.fillna(-1).idxmax("line").where(loading.notnull().any("line"), "")
    return xr.Dataset(dict(zip(_COLUMNS, (loading.max("line"), heaviest, *amounts), strict=True)))
