"""The value of the stochastic solution, and of perfect information."""

from six_bus import in_millions, show, six_bus

import coplan

table = in_millions(coplan.value_of_information(six_bus(scenarios=10)))
show(table, table.extra_cost.plot.barh(xlabel="M$ a year more than the stochastic plan"))
