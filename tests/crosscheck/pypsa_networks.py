"""Draw a tiny PyPSA network from a seed, with any of the components and attributes that the reader carries."""

import numpy as np
import pandas as pd
import pypsa

from .dice import Dice

_CARRIERS = {"gas": 0.2, "coal": 0.35, "wind": 0.0, "hydro": 0.0, "AC": 0.0, "DC": 0.0}


class _Network:
    def __init__(self, seed):
        self.dice = dice = Dice(seed, "PyPSA network")
        self.n = n = pypsa.Network(name=f"seed {seed}")
        self.kind = dice.weighted({"plain": 6, "scenarios": 2, "periods": 2})
        self.commits = self.kind == "plain" and dice.chance(0.4)
        steps = pd.date_range("2030-01-01", periods=dice.pick([1, 3, 5, 8]), freq="h")
        n.set_snapshots(steps)
        step = [dice.pick([1, 1, 2, 3]) for _ in steps] if dice.chance(0.5) else [dice.pick([1, 3])] * len(steps)
        step, scale = np.array(step, dtype=float), dice.pick([1, 1, 100])
        objective = step * scale if dice.chance(0.8) else np.array([dice.between(1, 300) for _ in steps])
        weights = {"stores": step, "objective": objective, "generators": objective if dice.chance(0.8) else step}
        self.years = [2030, 2035, 2045][: dice.pick([2, 3])] if self.kind == "periods" else []
        if self.years:
            n.set_investment_periods(self.years)
            for column in ("objective", "years"):
                n.investment_period_weightings[column] = [dice.between(1, 8) for _ in self.years]
        for column, values in weights.items():
            n.snapshot_weightings[column] = np.tile(values, max(len(self.years), 1))
        self.hours, self.count = objective.sum(), 0
        for carrier, co2 in _CARRIERS.items():
            n.add("Carrier", carrier, co2_emissions=co2)

    def value(self, low, high, varies=0.3):
        if self.dice.chance(varies):
            return pd.Series([self.dice.between(low, high) for _ in self.n.snapshots], self.n.snapshots)
        return self.dice.between(low, high)

    def some(self, chance, **attributes):
        return {name: value for name, value in attributes.items() if self.dice.chance(chance)}

    def add(self, component, **attributes):
        self.count += 1
        self.n.add(component, f"{component[:3]}{self.count}", **attributes)

    def capacity(self, nominal, size, extendable=0.45, dated=True):
        dice = self.dice
        found = {nominal: dice.between(0.3 * size, size)}
        if dice.chance(extendable):
            found |= {f"{nominal}_extendable": True, "capital_cost": self.hours * dice.magnitude(0.5, 30)}
            found |= self.some(
                0.25, **{f"{nominal}_min": 0.2 * size, f"{nominal}_max": dice.between(0.8 * size, 2 * size)}
            )
            found |= self.some(0.2 * (self.kind != "scenarios"), **{f"{nominal}_mod": round(size / 4)})
            if nominal != "s_nom":
                found |= self.some(0.05, fom_cost=self.hours)
        if self.years and dated:
            found |= self.some(0.4, build_year=dice.pick([2020, 2035]), lifetime=dice.pick([12.0, 20.0, 2100.0]))
            found |= {"build_year": 2025} if "lifetime" in found and "build_year" not in found else {}
        return found

    def operation(self, capacity):
        dice, found = self.dice, {}
        fixed = not capacity.get("p_nom_extendable")
        if self.commits and fixed and dice.chance(0.7):
            found = {"committable": True, "p_min_pu": self.value(0.1, 0.5, 0.1)}
            found |= self.some(0.5, start_up_cost=dice.magnitude(50, 3e4), min_up_time=dice.pick([1, 2, 3, 4]))
            found |= self.some(0.4, min_down_time=dice.pick([1, 2, 3]), stand_by_cost=self.value(10, 300))
            found |= self.some(0.2, shut_down_cost=dice.magnitude(50, 3e4))
            states = [{}, {"up_time_before": 3}, {"up_time_before": 0}, {"up_time_before": 0, "down_time_before": 1}]
            found |= dice.pick(states)
        if self.kind != "scenarios" and dice.chance(0.3):
            found |= self.some(
                0.7, ramp_limit_up=self.value(0.1, 0.6, 0.15), ramp_limit_down=self.value(0.1, 0.6, 0.15)
            )
            if found.get("committable"):
                found |= self.some(
                    0.6, ramp_limit_start_up=dice.between(0.5, 0.9), ramp_limit_shut_down=dice.between(0.5, 0.9)
                )
            if not self.years:
                found |= self.some(0.25 * fixed, p_init=capacity["p_nom"] * 0.5)
                found |= self.some(0.1 * (not found.get("committable")), up_time_before=0)
        return found

    def network(self):
        dice, n = self.dice, self.n
        self.power = [f"B{number}" for number in range(dice.pick([1, 2, 3, 4]))]
        self.other = [f"P{number}" for number in range(dice.pick([0, 0, 1, 2]))]
        n.add("Bus", self.power, v_nom=dice.pick([20.0, 220.0]), carrier=dice.weighted({"AC": 9, "DC": 1}))
        for name in self.other:
            n.add("Bus", name, carrier=dice.pick(["H2", "heat"]))
        ends = [(dice.pick(self.power[:at]), self.power[at]) for at in range(1, len(self.power))]
        ends += [dice.shuffled(self.power)[:2] for _ in range(dice.pick([0, 1, 2]) * (len(self.power) > 2))]
        for start, end in ends:
            limits = {
                **self.capacity("s_nom", 60, 0.3, dated=dice.chance(0.3)),
                **self.some(0.25, s_max_pu=self.value(0.6, 1)),
            }
            if dice.chance(0.15):
                self.add(
                    "Transformer", bus0=start, bus1=end, x=0.1, r=0.01, tap_ratio=dice.between(0.95, 1.05), **limits
                )
            else:
                impedance = {"x": dice.between(1, 9), "r": dice.between(0.1, 1)}
                self.add("Line", bus0=start, bus1=end, length=dice.between(5, 50), **impedance, **limits)

    def plants(self):
        dice, buses = self.dice, self.power + self.other
        for bus in buses:
            self.add("Load", bus=bus, p_set=self.value(dice.weighted({10: 9, -10: 1}), 70, 0.8))
            if dice.chance(0.95):
                self.add(
                    "Generator", bus=bus, p_nom=dice.weighted({500: 9, np.inf: 1}), marginal_cost=dice.between(300, 900)
                )
            if dice.chance(0.8):
                self.add("Generator", bus=bus, p_nom=300, **dice.pick([{"sign": -1}, {"p_min_pu": -1, "p_max_pu": 0}]))
        for _ in range(dice.pick([2, 3, 4])):
            capacity, carrier = self.capacity("p_nom", 100), dice.pick(["gas", "coal", "wind"])
            if carrier == "wind":
                more = {"p_max_pu": self.value(0, 1, 0.9)}
            else:
                more = {"marginal_cost": self.value(15, 90), "efficiency": self.value(0.3, 0.6, 0.1)}
                more |= self.some(0.15, p_min_pu=self.value(0, 0.3)) | self.operation(capacity)
                more |= self.some(0.06, e_sum_max=self.hours * 15, e_sum_min=self.hours * 3)
            self.add("Generator", bus=dice.pick(buses), carrier=carrier, **capacity, **more)
        for _ in range(dice.pick([0, 1, 2, 3]) * (len(buses) > 1)):
            capacity, ends = self.capacity("p_nom", 60), dice.shuffled(buses)
            more = self.some(
                0.3, p_min_pu=self.value(-1, -0.2), p_max_pu=self.value(0.6, 1), marginal_cost=self.value(0, 5)
            )
            more |= self.operation(capacity) if dice.chance(0.3) else {}
            third = len(ends) > 2 and dice.chance(0.35)
            if self.kind == "plain" and dice.chance(0.12):
                more |= {"rate0": self.value(-2, -1), "rate1": self.value(0.4, 1)}
                self.add("Process", bus0=ends[0], bus1=ends[1], **capacity, **more)
                continue
            more |= self.some(0.7, efficiency=self.value(0.4, 1))
            more |= {"bus2": ends[2], "efficiency2": self.value(-0.2, 0.5)} if third else {}
            self.add("Link", bus0=ends[0], bus1=ends[1], carrier="DC", length=20, **capacity, **more)

    def stores(self):
        dice = self.dice
        for _ in range(dice.pick([0, 1, 1, 2])):
            unit = dice.chance(0.5)
            initial, cyclic = (
                ("state_of_charge_initial", "cyclic_state_of_charge") if unit else ("e_initial", "e_cyclic")
            )
            more = self.capacity("p_nom", 40) if unit else self.capacity("e_nom", 150)
            modular = "p_nom_mod" in more or "e_nom_mod" in more
            more |= {cyclic: dice.chance(0.5)} | self.some(0.5 * (not modular), **{initial: dice.between(5, 20)})
            more |= self.some(0.3, standing_loss=self.value(0.001, 0.05), marginal_cost=self.value(0.1, 3))
            more |= self.some(0.1, marginal_cost_storage=dice.between(0.01, 0.5))
            if self.years:
                more |= self.some(0.3, **{f"{cyclic}_per_period": True, f"{initial}_per_period": True})
            if dice.chance(0.1):
                target = pd.Series(np.nan, self.n.snapshots)
                target.iloc[dice.pick(range(len(target)))] = 10.0
                more["state_of_charge_set" if unit else "e_set"] = target
            if unit:
                more |= self.some(
                    0.6, efficiency_store=self.value(0.7, 1, 0.1), efficiency_dispatch=dice.between(0.7, 1)
                )
                more |= self.some(0.3, inflow=self.value(0, 30, 0.8), p_min_pu=dice.pick([0, -0.5]), spill_cost=2.0)
                more |= {"max_hours": dice.pick([1, 4, 8]), "carrier": "hydro"}
            else:
                more |= self.some(0.25, e_min_pu=self.value(0, 0.1), e_max_pu=self.value(0.7, 1))
                more |= (
                    {"carrier": "gas"} if "standing_loss" not in more and not self.years and dice.chance(0.3) else {}
                )
            self.add("StorageUnit" if unit else "Store", bus=dice.pick(self.power + self.other), **more)

    def constraints(self):
        dice = self.dice
        when = {"investment_period": dice.pick(self.years)} if self.years and dice.chance(0.7) else {}
        energy = self.n.snapshot_weightings.generators.sum() * (3 if self.years else 1)
        if dice.chance(0.4):
            self.add("GlobalConstraint", sense="<=", constant=energy * dice.between(2, 25), **when)
        if dice.chance(0.12):
            limit = {"sense": dice.pick(["<=", ">=", "=="]), "constant": energy * dice.between(1, 8)}
            self.add("GlobalConstraint", type="operational_limit", carrier_attribute="coal", **limit, **when)
        if dice.chance(0.2):
            kind, constant = dice.pick([("volume_expansion", 900), ("expansion_cost", self.hours * 200)])
            if self.kind != "scenarios" or kind == "volume_expansion":
                self.add(
                    "GlobalConstraint",
                    type=f"transmission_{kind}_limit",
                    carrier_attribute="AC, DC",
                    sense="<=",
                    constant=constant,
                    **when,
                )
        if when and dice.chance(0.3):
            self.add(
                "GlobalConstraint",
                type="tech_capacity_expansion_limit",
                carrier_attribute="wind",
                sense="<=",
                constant=45,
                **when,
            )

    def scenarios(self):
        dice, n = self.dice, self.n
        n.set_scenarios({"low": 0.25, "high": 0.6, "rare": 0.15})
        for scenario in ("high", "rare"):
            for frame in (n.loads_t.p_set, n.generators_t.p_max_pu, n.storage_units_t.inflow):
                columns = [column for column in frame if column[0] == scenario]
                frame[columns] = frame[columns] * dice.between(0.5, 1)
            for frame, column in (
                (n.generators, "marginal_cost"),
                (n.generators, "capital_cost"),
                (n.global_constraints, "constant"),
            ):
                if len(frame):
                    frame.loc[frame.index.get_level_values(0) == scenario, column] *= dice.between(0.7, 1.5)
        if dice.chance(0.3):
            n.set_risk_preference(alpha=dice.between(0.5, 0.9), omega=dice.between(0.1, 0.9))


def draw_network(seed):
    """The network, and the arguments of its `optimize`."""
    drawn = _Network(seed)
    for step in (drawn.network, drawn.plants, drawn.stores, drawn.constraints):
        step()
    if drawn.kind == "scenarios":
        drawn.scenarios()
    return drawn.n, {"multi_investment_periods": bool(drawn.years)}
