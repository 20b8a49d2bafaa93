"""Small cases for the tests."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coplan

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"
FIXTURES = Path(__file__).parent / "fixtures"
EXACT = {"workers": 1, "gap": 0, "verify": False}
"""Settings for the optimum of the linear model."""
needs_reference = pytest.mark.skipif(not REFERENCE.is_dir(), reason="other projects' reference files are absent")


def table(header, *rows):
    return pd.DataFrame(list(rows), columns=header.split(), dtype=object)


def two_buses(**changes):
    """Cheap power behind a 60 MW line, dear power at the load, and a second line on offer."""
    parts = {
        "buses": table("name", ["a"], ["b"]),
        "lines": table("name from_bus to_bus x_pu rating_mva max_new annual_cost", ["L", "a", "b", 0.1, 60, 1, 1e6]),
        "generators": table("name bus p_max_mw cost_per_mwh", ["cheap", "a", 200, 10], ["dear", "b", 200, 50]),
        "loads": table("name bus p_mw", ["D", "b", 100]),
        "study": {"power": "dc"},
    }
    return coplan.Case(**{**parts, **changes})


def gas_line(**changes):
    """One pipe from a well to a load."""
    parts = {
        "nodes": table("name p_min_bar p_max_bar", ["in", 0, 50], ["out", 30, 50]),
        "pipes": table("name from_node to_node k_mw_per_bar", ["P", "in", "out", 5]),
        "wells": table("name node max_mw cost_per_mwh", ["W", "in", 500, 10]),
        "gas_loads": table("name node demand_mw", ["G", "out", 100]),
    }
    return coplan.Case(**{**parts, **changes})


def random_case(seed):
    """Three buses and three nodes with heat, two levels, three scenarios and three candidates."""
    u = np.random.default_rng(seed).uniform
    return coplan.Case(
        buses=table(
            "name v_min_pu v_max_pu shunt_mvar",
            ["a", 0.95, 1.05, 0],
            ["b", 0.95, 1.05, 5],
            ["c", 0.95, 1.05, 0],
        ),
        lines=table(
            "name from_bus to_bus r_pu x_pu b_pu tap rating_mva existing max_new annual_cost",
            ["ab", "a", "b", 0.01, u(0.05, 0.2), 0.02, 1.01, u(60, 110), 1, 0, 0],
            ["bc", "b", "c", 0.02, u(0.05, 0.2), 0.0, 1, u(30, 60), 1, 0, 0],
            ["ca", "c", "a", 0.01, u(0.05, 0.2), 0.04, 1, u(40, 80), 0, 1, u(1e6, 9e6)],
        ),
        generators=table(
            "name bus carrier p_max_mw q_min_mvar q_max_mvar cost_per_h cost_per_mwh cost_per_mw2h gas_node efficiency "
            "existing max_new annual_cost",
            ["coal", "a", "coal", 200, -90, 90, 50, u(15, 30), 0.02, None, None, 1, 0, 0],
            ["gas", "c", "gas", 70, -40, 40, 0, 1, 0, "z", 0.5, 1, 0, 0],
            ["wind", "b", "wind", 30, -10, 10, 5, 0, 0, None, None, 0, 1, u(2e6, 7e6)],
        ),
        loads=table("name bus p_mw q_mvar", ["Db", "b", u(50, 80), 15], ["Dc", "c", u(40, 70), 10]),
        nodes=table("name p_min_bar p_max_bar", ["x", 40, 60], ["y", 40, 60], ["z", 40, 60]),
        pipes=table(
            "name from_node to_node k_mw_per_bar existing max_new annual_cost",
            ["xy", "x", "y", u(3, 5), 1, 1, u(3e5, 3e6)],
            ["zy", "z", "y", u(3, 5), 1, 0, 0],
        ),
        wells=table(
            "name node max_mw cost_per_mwh cost_per_mw2h",
            ["Wx", "x", 300, u(3, 8), 0.001],
            ["Wz", "z", 150, u(12, 20), 0],
        ),
        gas_loads=table("name node demand_mw", ["Gy", "y", u(85, 130)]),
        heat_loads=table("name bus demand_mw", ["H", "b", u(10, 25)]),
        heaters=table("name bus gas_node efficiency max_mw", ["pump", "b", None, 3, 10], ["boiler", "b", "y", 0.9, 40]),
        levels=table("name hours factor", ["low", 6000, 0.6], ["high", 2760, 1]),
        lost_load={"power_per_mwh": 1000, "gas_per_mwh": 300, "heat_per_mwh": 500},
        uncertainty={
            "load_std": 0.1,
            "wind_mean": 0.6,
            "wind_std": 0.3,
            "samples": 30,
            "scenarios": 3,
            "seed": seed,
        },
    )
