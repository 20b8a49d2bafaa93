"""`result.plot`."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from coplan.case.derived import year_index
from coplan.case.words import listing
from coplan.errors import InputError
from coplan.report import charts, energy_charts, network, study_charts
from coplan.results.record import Record


class Plots:
    """Pictures of a result, each a matplotlib `Figure`. Calling it draws the network.

    One that the result has no data for raises `InputError`.
    """

    def __init__(self, result: Record) -> None:
        self._result = result

    def _draw(self, draw: Callable[[Record], Figure | None], needs: str = "") -> Figure:
        if (figure := draw(self._result)) is None:
            raise InputError(f"plot: this picture needs {needs}")
        return figure

    def __call__(self) -> Figure:
        return self.network()

    def network(self) -> Figure:
        """Both networks with their couplings, new builds, and highest loading in percent."""
        return self._draw(network.draw_network)

    def energy_mix(self) -> Figure:
        """What supplies each carrier in a year, by kind of plant."""
        return self._draw(energy_charts.draw_energy_mix, "a plant that runs")

    def dispatch(self, start: str | None = None, end: str | None = None, *, year: int | None = None) -> Figure:
        """Each carrier's supply and use in MW, as the mean of the scenarios.

        `start` and `end` name the first and the last level, or the beginning of their names, such as `2030-01-15`.
        The `year` is by default the last.
        """
        when = self._when(start, end, year)
        return self._draw(lambda result: energy_charts.draw_dispatch(result, *when), "a plant that runs")

    def storage(self, start: str | None = None, end: str | None = None, *, year: int | None = None) -> Figure:
        """The MWh in each kind of store, and the linepack. Arguments are as for `dispatch`."""
        when = self._when(start, end, year)
        return self._draw(lambda result: energy_charts.draw_storage(result, *when), "a store that is used, or linepack")

    def _when(self, start: str | None, end: str | None, year: int | None) -> tuple[np.ndarray, int]:
        """The positions of those levels, and of that year."""
        levels, years = self._result.case.levels.index, list(year_index(self._result.case))

        def named(name: str | None) -> np.ndarray:
            text = "" if name is None else str(name)
            if not (found := levels == text if text in levels else levels.str.startswith(text)).any():
                raise InputError(f"plot: no level is called {text!r}; they run from {levels[0]!r} to {levels[-1]!r}")
            return np.flatnonzero(found)

        if not len(shown := np.arange(named(start)[0], named(end)[-1] + 1)):
            raise InputError(f"plot: the level {start!r} comes after {end!r}; swap them")
        if year is not None and year not in years:
            remedy = f"use one of {listing(map(str, years))}" if years else "the case has no years; leave it out"
            raise InputError(f"plot: the year {year!r} is outside the horizon; {remedy}")
        return shown, -1 if year is None else years.index(year)

    def costs(self) -> Figure:
        """The parts of the cost in $, in the model and under exact physics."""
        return self._draw(charts.draw_costs)

    def limits(self) -> Figure:
        """Voltages in p.u. and pressures in bar, against their limits."""
        return self._draw(charts.draw_limits, "voltages or pressures; plan with linear-ac or weymouth")

    def prices(self) -> Figure:
        """The mean and range of nodal prices, in $/MWh."""
        return self._draw(charts.draw_prices, "prices; plan with form milp")

    def convergence(self) -> Figure:
        """The bounds in $, over the seconds of the search."""
        return self._draw(charts.draw_convergence, "a search of two rounds or more")

    def risk(self) -> Figure:
        """How likely the total cost in $ and the unserved energy in MWh are to reach each value."""
        return self._draw(charts.draw_risk, "several scenarios or draws")

    def scenarios(self) -> Figure:
        """Peak demand in MW, before and after the reduction."""
        return self._draw(charts.draw_scenarios, "several scenarios")

    def timeline(self) -> Figure:
        """The years in which each new unit serves."""
        return self._draw(study_charts.draw_timeline, "builds over several years")

    def gains(self) -> Figure:
        """Users' gains in $."""
        return self._draw(study_charts.draw_gains, "the result of market")

    def front(self) -> Figure:
        """A Pareto front, with the chosen plan."""
        return self._draw(study_charts.draw_front, "the result of pareto")

    def maintenance(self) -> Figure:
        """The schedule, and the lines that are open."""
        return self._draw(study_charts.draw_maintenance, "the result of maintain, or switching")
