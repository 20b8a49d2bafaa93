"""Where exact physics showed the linear model to err, and how the model makes up for it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from coplan.model.scales import Scales

Points = dict[str, tuple[float, ...]]
"""For some pipes, drives (flow over k) in bar."""
Branch = tuple[str, str, str]
"""A level, a table and the name of a row."""
UNCORRECTED = {
    **dict.fromkeys(("loss", "angle", "rating", "from_squared", "to_squared"), 1.0),
    **dict.fromkeys(("p", "q", "turn", "heating"), 0.0),
    **dict.fromkeys(("from_facing", "to_facing"), np.nan),
    "pinned": False,
}
"""The entries of `Corrections.lines` that leave a line as it is."""


@dataclass(frozen=True)
class Corrections:
    """With the defaults, the model is as first built."""

    lines: xr.Dataset | None = None
    """Over level and line: factors on its `loss`, `angle` and `rating`, and its exact operating point. That is
    one circuit's `p` and `q`, the angle `turn`, the `heating` (units × squared current), and at each end the
    voltage `_squared` and the direction `_facing` of a heavy flow. `pinned` ties the current to its tangent.
    """
    voltage_margin_pu: float = 0.0
    """By how much every bus of the intact network keeps above its lowest voltage."""
    outage_lines: xr.Dataset | None = None
    """As `lines`, after some outages. Its levels are the steps of those contingencies."""
    cones: xr.Dataset | None = None
    """For the cone relaxation, by level and line: tangents at flows `p` and `q`, and to each end's rating."""
    tangents: Points = field(default_factory=dict)
    """Further tangents to Weymouth's curve, which stop a pipe from carrying too much."""
    breaks: Points = field(default_factory=dict)
    """Points at which the secant is broken, which stop a pipe from throttling."""
    ordered: frozenset[Branch] = frozenset()
    """The branches whose losses are tied to their flow by binaries."""
    widening: float = 1.0
    """The factor on every stand-in limit, and so on how far tangents reach."""
    extremes: xr.Dataset | None = None
    """Scenarios from which to take the stand-in limits, in place of the model's own."""
    scales: Scales | None = None
    highest_rating_mva: xr.DataArray | None = None
    """These two are of the whole case, so that a model of some of its levels has the same tangents."""
    cost_points: dict[str, tuple[xr.DataArray, xr.DataArray]] = field(default_factory=dict)
    """By table, further tangents to its quadratic costs: at one unit's outputs, plus shares of its range."""
    cost_tangents: int = 1
    """How many times as many tangents each quadratic cost gets."""

    linepack: xr.Dataset | None = None
    """One plan's `pipe_units`, and its exact `pressure_bar` and `pipe_mw`, at which the gas network is linearised.
    The attribute `trust` says how far it may leave them.
    """
    excluded: tuple[Mapping[str, xr.DataArray], ...] = ()
    """Plans whose whole units have been tried under exact physics already."""

    def after_outages(self, steps: list[str]) -> "Corrections":
        """Those that hold in the `steps` of some contingencies. The lines' own hold near the intact flows alone."""
        lines = self.outage_lines
        if lines is not None:
            lines = lines.reindex(level=pd.Index(steps, dtype=object), fill_value=UNCORRECTED)
        return Corrections(lines, tangents=self.tangents, ordered=self.ordered, widening=self.widening)

    def line_factor(self, name: str) -> xr.DataArray | float:
        """One of the lines' factors."""
        return 1.0 if self.lines is None else self.lines[name]

    def tied(self, table: str, levels: pd.Index, rows: pd.Index) -> xr.DataArray:
        """Where a table's losses are tied to its flows, over level and row."""
        tied = np.zeros((len(levels), len(rows)), dtype=bool)
        for level, kind, name in self.ordered:
            if kind == table and level in levels:
                tied[levels.get_loc(level), rows.get_loc(name)] = True
        return xr.DataArray(tied, coords=[levels, rows])


def padded(points: Points, pipes: pd.Index, dim: str) -> xr.DataArray:
    """Sorted `points` over pipe and `dim`, with NaN where a pipe has fewer."""
    width = max(map(len, points.values()))
    rows = [sorted(drives := points.get(name, ())) + [np.nan] * (width - len(drives)) for name in pipes]
    return xr.DataArray(rows, coords=[pipes, pd.RangeIndex(width, name=dim)])
