"""The tables of Rashidi (2017) for three values of alpha, and the fronts in pareto_rts24.png.

Each search is a quarter of the paper's, unless given --full. --quick is a token one.
"""

import sys

import matplotlib.pyplot as plt

import coplan

# Investment, congestion cost and attracted investment in M$, at each set of satisfaction levels.
PAPER = {
    0.40: {(0.8, 1, 0.9): (67.37, 7.3, 42.01), (0.7, 0.8, 0.9): (72.94, 28.04, 46.88)},
    0.35: {(0.8, 1, 0.9): (61.89, 6.8, 20.66), (0.7, 0.8, 0.9): (89.77, 28.52, 57.56)},
    0.30: {(0.8, 1, 0.9): (86.7, 16.31, 40.66), (0.7, 0.8, 0.9): (86.7, 16.31, 40.66)},
}
OBJECTIVES = ["investment", "congestion_cost", "attracted_investment"]
population, generations = (8, 2) if "--quick" in sys.argv else (200, 300) if "--full" in sys.argv else (100, 150)

case = coplan.load_case("rts24-pareto")
figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
for alpha, tables in PAPER.items():
    searched = coplan.pareto(case, alpha=alpha, population=population, generations=generations)
    print(f"\nalpha = {alpha}: investment, congestion cost and attracted investment, in M$")
    for levels, printed in tables.items():
        result = coplan.pareto(searched, satisfaction=levels)
        ours = tuple(round(result.summary["chosen"][name] / 1e6, 2) for name in OBJECTIVES)
        print(f"  satisfaction {levels}: coplan {ours}, the paper {printed}", flush=True)
    print(
        result.tables["returns"][["name", "count", "use", "rate_of_return", "attractive"]]
        .round(3)
        .to_string(index=False)
    )
    for panel, (x, y) in zip(axes, ((0, 1), (0, 2), (1, 2)), strict=True):
        panel.scatter(*(searched.front[OBJECTIVES[n]] / 1e6 for n in (x, y)), s=12, label=f"α = {alpha}")
        panel.set(xlabel=f"{OBJECTIVES[x].replace('_', ' ')}, M$", ylabel=f"{OBJECTIVES[y].replace('_', ' ')}, M$")
axes[0].legend()
figure.savefig("pareto_rts24.png", dpi=150)
