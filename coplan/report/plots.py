"""`result.plot`."""

from collections.abc import Callable

from matplotlib.figure import Figure

from coplan.errors import InputError
from coplan.report import charts, network, study_charts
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
