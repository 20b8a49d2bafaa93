"""A long run of levels as windows of time, whose models are built apart. No machine then holds the whole model."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.case import Case
from coplan.case.components import is_continuous
from coplan.case.derived import highest_rating_mva, quietly
from coplan.case.periods import periods_of, what_links_levels
from coplan.case.schema import ASSETS
from coplan.case.settings import Settings
from coplan.case.years import Builds
from coplan.model.corrections import Corrections
from coplan.model.network import Aim, Hook, Network, build_network
from coplan.model.scales import find_scales
from coplan.model.store_states import limit_change_in_window
from coplan.planning.operation import Reading, read_solution
from coplan.planning.partition import windows_of
from coplan.planning.size import estimated_rows
from coplan.solve.benders.state import FEW_SCENARIOS
from coplan.solve.driver import Solution
from coplan.solve.request import Request
from coplan.solve.twostage.split import MOST_ROWS_FOR_ONE_LP
from coplan.solve.windows.search import solve_windows
from coplan.solve.windows.window import NO_WEIGHT, Given, Window


@dataclass(frozen=True)
class WindowRecipe:
    """One window, weighted as if it were the whole year."""

    case: Case
    """With any levels."""
    levels: pd.DataFrame
    profiles: pd.DataFrame | None
    before: str | None
    """One of the `levels` that is another window's, and from which the stores take over."""
    share: float
    settings: Settings
    scenarios: xr.Dataset
    fixed: Builds | None
    corrections: Corrections
    aim: Aim
    full_case: Case | None
    """With all the levels, if there is a reserve margin."""
    given: Given = field(default_factory=Given)

    def network(self) -> Network:
        """Its model."""
        case, known = quietly(self.case, levels=self.levels, profiles=self.profiles), self.corrections
        if known.lines is not None:
            known = replace(known, lines=known.lines.sel(level=self.levels.index.to_numpy()))
        inputs = case, self.settings, self.scenarios, self.fixed, known
        network = build_network(*inputs, aim=self.aim, full_case=self.full_case)
        if self.before is not None:
            limit_change_in_window(network.work, self.before)
        return network

    def build(self) -> Window:
        """Its subproblems."""
        network, own = self.network(), self._own
        handed_over = {} if self.before is None else {"store_mwh": [self.before, own[-1]]}
        return Window.read(network.model, network.work.hours, self.share, self.before, handed_over, self.given)

    @property
    def _own(self) -> pd.Index:
        return self.levels.index.drop([] if self.before is None else [self.before])

    def read(self, values: np.ndarray, duals: np.ndarray) -> Reading:
        """Its solution, in its own levels."""
        found = read_solution(self.network(), Solution("", "", np.nan, np.nan, values, duals), self._own)
        return replace(found, understated_cost=found.understated_cost * self.share)


def _is_direct(settings: Settings) -> bool:
    return settings.method == "direct" or (settings.method == "auto" and settings.solver != "highs")


def prefers_windows(case: Case, settings: Settings, scenarios: int, fixed: Builds | None, on_cluster: bool) -> bool:
    """Whether to decompose over time. A small LP is quicker whole, and many scenarios are quicker in groups."""
    if _is_direct(settings):
        return False
    if estimated_rows(case, settings) * scenarios > MOST_ROWS_FOR_ONE_LP:
        return True
    is_milp = fixed is None and any(
        (getattr(case, table).max_new > 0)[~is_continuous(case, table)].any() for table in ASSETS
    )
    wanted = settings.method == "decompose" or on_cluster or (is_milp and len(case.stores) > 0)
    return wanted and scenarios <= FEW_SCENARIOS


def has_tangents(case: Case, settings: Settings) -> bool:
    """Whether the networks have losses or pressures, whose many nearly parallel rows slow the simplex method."""
    return (settings.has_losses and len(case.lines) > 0) or (settings.gas == "weymouth" and len(case.pipes) > 0)


def can_be_built_apart(case: Case, settings: Settings, corrections: Corrections) -> bool:
    """Whether only stores pass from one window to the next, and no level has whole numbers of its own."""
    links, window = set(what_links_levels(case, settings.linepack)), windows_of(case, settings.linepack)
    has_directions = (
        settings.gas == "weymouth"
        and len(case.nodes)
        and (settings.directions != "relaxed" or case.nodes.p_max_bar.isna().any())
    )
    return not (
        window.max() == 0
        or links - {"stores", "ramps"}
        or (case.stores.cycle != "period").any()
        or has_directions
        or settings.switching
        or settings.risk_weight
        or settings.form != "milp"
        or settings.power == "soc"
        or corrections.ordered
        or corrections.breaks
        or corrections.cost_points
    )


def in_windows(case: Case, settings: Settings, hook: Hook | None) -> bool:
    """Whether a study would be built in windows if it were very large."""
    is_whole = hook or settings.security != "none" or _is_direct(settings)
    return not is_whole and can_be_built_apart(case, settings, Corrections())


class Windows:
    """The model of a study, as recipes for its windows."""

    def __init__(
        self,
        case: Case,
        settings: Settings,
        scenarios: xr.Dataset,
        fixed: Builds | None,
        corrections: Corrections,
        aim: Aim,
        full_case: Case | None,
    ) -> None:
        self._case, levels, periods = case, case.levels, periods_of(case)
        scales = find_scales(
            case, scenarios if corrections.extremes is None else corrections.extremes, corrections.widening
        )
        profiles = case.profiles.reindex(levels.index) if len(case.profiles.columns) else None
        window, self.recipes = windows_of(case, settings.linepack), list[WindowRecipe]()
        few = {"levels": levels.iloc[:1], "profiles": None if profiles is None else profiles.iloc[:1]}
        base = quietly(case, **few, sequence=None, maintenance=None, study=dict.fromkeys(case.study))
        with_margin = (full_case or case) if fixed is None and "margin" in case.reserve else None
        corrections = replace(corrections, scales=scales, highest_rating_mva=highest_rating_mva(case))
        common = WindowRecipe(
            base, levels, profiles, None, 1.0, settings, scenarios, fixed, corrections, aim, with_margin
        )
        for own in (np.flatnonzero(window == number) for number in range(window.max() + 1)):
            before = periods.previous[own[0]]
            takes_over = len(case.stores) > 0 and window[before] != window[own[0]]
            # A period's first level must stay first, as any initial energy enters there.
            at = np.insert(own, len(own) if periods.is_first[own[0]] else 0, before) if takes_over else own
            share = levels.hours.iloc[own].sum() / levels.hours.sum()
            hours = np.where(np.isin(at, own), levels.hours.iloc[at] / share, NO_WEIGHT)
            self.recipes.append(
                replace(
                    common,
                    levels=levels.iloc[at].assign(hours=hours),
                    profiles=None if profiles is None else profiles.iloc[at],
                    before=levels.index[before] if takes_over else None,
                    share=share,
                )
            )

    @property
    def has_stand_ins(self) -> bool:
        """As for a `Network`."""
        return self.recipes[0].network().has_stand_ins

    def solve(self, request: Request) -> tuple[Solution, Reading] | None:
        """As `solve_windows`, with the operation in all the levels."""
        options = request.options if self.recipes[0].fixed is None else request.options_for_a_given_plan
        given = Given(request.pinned, request.hint, options if request.gurobi is None else {}, request.gurobi)
        if (found := solve_windows([replace(recipe, given=given) for recipe in self.recipes], request)) is None:
            return None
        solution, parts = found
        how: dict[str, Any] = {"data_vars": "minimal", "coords": "minimal", "compat": "override", "join": "exact"}
        operation = xr.concat([part.operation for part in parts], "level", **how).sel(
            level=self._case.levels.index.to_numpy()
        )
        return solution, replace(
            parts[0],
            operation=operation.assign(hours=operation.hours.copy(data=self._case.levels.hours.to_numpy())),
            reaches_stand_in=any(part.reaches_stand_in for part in parts),
            understated_cost=sum(part.understated_cost for part in parts),
        )
