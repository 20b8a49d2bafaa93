"""What the examples of the planner's questions share: their case, and how they show a table."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import coplan

QUICK = "--quick" in sys.argv


def six_bus(scenarios):
    """gas-electric-6 on DC flow, which plans in seconds. With --quick: one level, and at most three scenarios."""
    case = coplan.load_case("gas-electric-6").replace(study={"power": "dc", "verify": False})
    if QUICK:
        case = case.replace(levels=case.levels.tail(1).assign(hours=8760, factor=0.75), study={"gas": "transport"})
    return case.replace(
        uncertainty={"scenarios": min(scenarios, 3) if QUICK else scenarios, "samples": 100 if QUICK else 2000}
    )


def show(table, axes):
    """Print a table, and save a figure under the running script's name."""
    print(table.to_string(float_format="{:,.2f}".format))
    path = Path(sys.argv[0]).with_suffix(".png").name
    axes.figure.savefig(path, dpi=150, bbox_inches="tight")
    plt.close(axes.figure)
    print(f"Saved {path}")


def in_millions(table):
    """A table with its money in M$."""
    money = [name for name in table if name.endswith(("cost", "bound", "cvar"))]
    return table.assign(**{name: table[name] / 1e6 for name in money})
