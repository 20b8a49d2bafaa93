"""Planning both networks at once, against power first and gas afterwards."""

from six_bus import in_millions, show, six_bus

import coplan

table = in_millions(coplan.value_of_coplanning(six_bus(scenarios=10)))
show(table, table[["investment_cost", "operating_cost", "lost_load_cost"]].plot.barh(stacked=True, xlabel="M$ a year"))
