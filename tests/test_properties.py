"""What must hold for any case, tried on seeded random ones."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from cases import random_case, table

import coplan
from coplan.case.schema import ASSETS, TABLES

TIGHT = {"gap": 1e-6, "verify": False}


@functools.cache
def planned(seed, **settings):
    return coplan.plan(random_case(seed), method="direct", **TIGHT, **settings)


@pytest.mark.parametrize(
    ("seed", "power", "gas"),
    [(0, "linear-ac", "weymouth"), (1, "dc", "weymouth"), (2, "transport", "transport")],
)
@pytest.mark.slow
def test_both_methods_agree_with_enumeration(seed, power, gas):
    case, models = random_case(seed), {"power": power, "gas": gas}
    candidates = [name for asset in ASSETS for name in getattr(case, asset).query("max_new > 0").index]
    cheapest = min(
        coplan.evaluate(case, dict(zip(candidates, counts, strict=True)), **TIGHT, **models).total_cost
        for counts in itertools.product((0, 1), repeat=len(candidates))
    )
    for method in ("direct", "decompose"):
        result = coplan.plan(case, method=method, **TIGHT, **models)
        assert result.total_cost == pytest.approx(cheapest, rel=2e-6)
        assert result.history.lower_bound.max() <= cheapest * (1 + 1e-7)
        assert result.gap <= 1e-5


@pytest.mark.parametrize("seed", [3, 4, 5])
@pytest.mark.slow
def test_the_methods_agree(seed):
    split = coplan.plan(random_case(seed), method="decompose", **TIGHT)
    assert split.total_cost == pytest.approx(planned(seed).total_cost, rel=2e-6)


@pytest.mark.parametrize(
    ("asset", "row"),
    [
        ("lines", {"from_bus": "b", "to_bus": "c", "r_pu": 0.01, "x_pu": 0.3, "rating_mva": 20}),
        ("pipes", {"from_node": "z", "to_node": "x", "k_mw_per_bar": 2}),
        ("pipes", {"from_node": "y", "to_node": "z", "k_mw_per_bar": 9, "max_flow_mw": 5}),
        ("compressors", {"from_node": "x", "to_node": "z", "ratio_min": 1.2, "ratio_max": 1.3}),
    ],
)
@pytest.mark.slow
def test_one_more_candidate_never_raises_the_optimum(asset, row):
    case = random_case(3)
    extra = pd.DataFrame([{**row, "existing": 0, "max_new": 1, "annual_cost": 1e9}], index=["extra"])
    wider = case.replace(**{asset: pd.concat([getattr(case, asset).astype(object), extra.astype(object)])})
    assert coplan.plan(wider, method="direct", **TIGHT).total_cost <= planned(3).total_cost * (1 + 2e-6)


@pytest.mark.slow
def test_order_and_names_change_nothing():
    case, tables = random_case(4), {}
    for name, schema in TABLES.items():
        frame = getattr(case, name).iloc[::-1].reset_index()
        for column in (key for key, field in schema.fields.items() if field.kind == "name"):
            frame[column] = [f"={old[::-1]} ش" if old else "" for old in frame[column]]
        tables[name] = frame
    renamed = coplan.plan(case.replace(**tables), method="direct", **TIGHT)
    assert renamed.total_cost == pytest.approx(planned(4).total_cost, rel=2e-6)


@pytest.mark.slow
def test_costs_sum_to_the_objective_that_linopy_solves():
    model = coplan.build_model(random_case(5))
    model.solve("highs", io_api="direct", output_flag=False, mip_rel_gap=1e-7)
    assert planned(5).costs.sum() == pytest.approx(model.objective.value, rel=2e-6)


@pytest.mark.parametrize("seed", [3, 4])
def test_every_balance_closes(seed):
    case, operation = random_case(seed), planned(seed).operation

    def at(name, places, points, factor=1.0):
        incidence = (places.to_numpy()[:, None] == points.to_numpy()) * np.asarray(factor, float).reshape(-1, 1)
        return operation[name].to_numpy() @ np.nan_to_num(incidence)

    buses, nodes, lines, pipes = case.buses.index, case.nodes.index, case.lines, case.pipes
    plants, heaters = case.generators, case.heaters
    power = at("generator_mw", plants.bus, buses) - at("load_mw", case.loads.bus, buses)
    power -= at("heater_mw", heaters.bus, buses, (heaters.gas_node == "") / heaters.efficiency)
    for end, sign in ((lines.from_bus, -1), (lines.to_bus, 1)):
        power += sign * at("line_mw", end, buses) - at("line_loss_mw", end, buses) / 2
    gas = at("well_mw", case.wells.node, nodes) - at("gas_load_mw", case.gas_loads.node, nodes)
    gas += at("pipe_mw", pipes.to_node, nodes) - at("pipe_mw", pipes.from_node, nodes)
    gas -= at("generator_mw", plants.gas_node, nodes, 1 / plants.efficiency)
    gas -= at("heater_mw", heaters.gas_node, nodes, 1 / heaters.efficiency)
    heat = at("heater_mw", heaters.bus, buses) - at("heat_load_mw", case.heat_loads.bus, buses)
    assert max(np.abs(imbalance).max() for imbalance in (power, gas, heat)) < 1e-5


@pytest.mark.parametrize("method", ["direct", "decompose"])
def test_a_price_is_the_cost_of_one_more_mwh(method):
    case = random_case(6).replace(scenarios=table("name probability power", ["calm", 0.7, 0.9], ["busy", 0.3, 1.1]))
    case = case.replace(loads=case.loads.assign(q_mvar=0.0))
    base, step = coplan.evaluate(case, {"ca": 1}, gap=1e-9, method=method, verify=False), 1e-3
    energy = base.operation.hours * base.operation.probability * case.levels.factor.to_numpy()[:, None]
    more_power = case.replace(loads=case.loads.assign(p_mw=case.loads.p_mw + np.array([0, step])))
    more_gas = case.replace(gas_loads=case.gas_loads.assign(demand_mw=case.gas_loads.demand_mw + step))
    prices = (
        base.operation.price_per_mwh.sel(bus="c") * [0.9, 1.1],
        base.operation.gas_price_per_mwh.sel(node="y"),
    )
    for changed, price in zip((more_power, more_gas), prices, strict=True):
        rise = coplan.evaluate(changed, {"ca": 1}, gap=1e-9, method=method, verify=False).total_cost - base.total_cost
        assert rise / step == pytest.approx(float((price * energy).sum()), rel=1e-3)
