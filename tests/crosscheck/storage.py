"""Follow each store's energy through its levels, and through every run of its periods, from a result's flows."""

import numpy as np

from .accounts import Accounts
from .inputs import periods_in, with_the_one_before
from .plans import can_be_there, units_in_service
from .trial import Failure, require


def stores_keep_their_energy(trial, dice):
    require(len(trial.case.stores))
    check_stores(Accounts(trial.needs_a_plan()))


def check_stores(books):
    """An exact operation does not tell the energy before a level, so there each period starts as it must have."""
    case, stores = books.case, books.case.stores
    charge, discharge, spill, energy = (
        books.flow("stores", f"store_{name}") for name in ("charge_mw", "discharge_mw", "spill_mw", "mwh")
    )
    there = can_be_there(case, "stores")[:, None, None]
    inflow, step = books.varied("stores", "inflow_mw") * there, books.by_level("step_hours")
    books.expect_within("store_mw", "stores", books.flow("stores", "store_mw"), discharge - charge, discharge - charge)
    books.expect_within("spill", "stores", spill, 0, inflow)
    for name, flow in (("charge_mw", charge), ("discharge_mw", discharge)):
        books.expect_within(name, "stores", flow, 0, books.of_all_units("stores", books.varied("stores", name)))

    into, out_of = (books.varied("stores", f"{way}_efficiency") for way in ("charge", "discharge"))
    gain = step * (into * charge - discharge / out_of + inflow - spill)
    kept = (1 - books.varied("stores", "standing_loss")) ** step
    before, slack = (energy - gain) / kept, books.slack * max(step.max(), 1)
    books.expect_within(
        "store_before_mwh", "stores", books.flow("stores", "store_before_mwh", np.nan), before, before, slack
    )

    initial, seasonal = _initial_mwh(books, there), (stores.cycle != "period").to_numpy()
    for levels in periods_in(case).values():
        for earlier, level in with_the_one_before(levels):
            expected = energy[:, earlier]
            if level == levels[0]:
                expected = np.where(seasonal, np.nan, np.where(np.isnan(initial[:, 0]), expected, initial[:, 0]))
            books.expect_within(f"energy before level {level}", "stores", before[:, level], expected, expected, slack)

    lowest, highest = energy.copy(), energy.copy()
    for row in np.flatnonzero(seasonal) if _runs(case) else ():
        flows = (values[..., row] for values in (before, kept, gain))
        lowest[..., row], highest[..., row] = _simulate_the_year(
            books, row, *flows, initial[:, 0, 0, row], there[:, 0, 0, row]
        )
        slack = _slack_of_a_year(books)
    for name, extreme in (("store_lowest_mwh", lowest), ("store_highest_mwh", highest)):
        stated = books.flow("stores", name, np.nan)
        if _runs(case):
            books.expect_within(name, "stores", stated, extreme, extreme, slack)
        for values in (extreme, stated):
            _check_fill(books, name, values, there, slack)


def _initial_mwh(books, there):
    """A store that may or may not be built in a year starts it empty."""
    sure = units_in_service(books.case, (), "stores")[:, None, None] > 0
    return books.column("stores", "initial_mwh") * (there & (sure | books.is_set("stores", "continuous")))


def _check_fill(books, name, energy, there, slack):
    added = books.units("reservoirs") * books.column("reservoirs", "energy_mwh") @ books.places("reservoirs", "store")
    capacity = books.units("stores") * books.column("stores", "energy_mwh") + added
    fills = (capacity * books.varied("stores", f"{end}_fill") for end in ("min", "max"))
    books.expect_within(f"{name} by its fill", "stores", energy, *fills, slack)
    limits = (np.where(there, books.varied("stores", f"{end}_mwh"), np.nan) for end in ("min", "max"))
    books.expect_within(name, "stores", energy, *limits, slack)


def _runs(case):
    """The periods' names in the order of the year. Empty if one runs a fractional number of times."""
    if len(case.sequence):
        return list(case.sequence.period)
    sums = case.levels[["hours", "step_hours"]].to_numpy(float)
    counts = {name: np.divide(*sums[levels].sum(axis=0)) for name, levels in periods_in(case).items()}
    if any(abs(count - round(count)) > 1e-9 for count in counts.values()):
        return []
    return [name for name, count in counts.items() for _ in range(round(count))]


def _slack_of_a_year(books):
    """Every run repeats the solver's error in a flow."""
    return books.slack * max(books.by_level("step_hours").max(), 1) * len(_runs(books.case))


def _simulate_the_year(books, row, before, kept, gain, initial, there):
    """The lowest and the highest energy at the end of each level, over year, level and scenario.

    The energy is carried as `share * opening + rest`, since the opening one is known only from the mean run.
    """
    periods, name, slack = periods_in(books.case), books.case.stores.index[row], _slack_of_a_year(books)
    share, rest = np.ones(books.shape[::2]), np.zeros(books.shape[::2])
    starts, ends = {}, {}
    for period in (runs := _runs(books.case)):
        starts.setdefault(period, []).append((share, rest))
        for level in periods[period]:
            share, rest = share * kept[:, level], rest * kept[:, level] + gain[:, level]
            ends.setdefault(level, []).append((share, rest))
    mean_share, mean_rest = np.mean(starts[runs[0]], axis=0)
    opening = (before[:, periods[runs[0]][0]] - mean_rest) / mean_share

    def energies(states):
        return np.array(states)[:, 0] * opening + np.array(states)[:, 1]

    def expect(what, found, expected):
        if (abs(found - expected) > slack).any():
            raise Failure(f"{what} of {name}: {found.round(4).tolist()} against {np.round(expected, 4).tolist()}")

    for period, levels in periods.items():
        expect(f"the mean start of {period}", before[:, levels[0]], energies(starts[period]).mean(axis=0))
    closing, years = share * opening + rest, list(np.flatnonzero(there))
    cycles = [years] if books.case.stores.cycle.iloc[row] == "horizon" and years else [[year] for year in years]
    for cycle in cycles:
        for earlier, year in with_the_one_before(cycle):
            given = year == cycle[0] and not np.isnan(initial[year])
            expect("the year's opening energy", opening[year], initial[year] if given else closing[earlier])
    by_level = [energies(ends[level]) for level in range(books.shape[1])]
    return (np.stack([extreme(own, axis=0) for own in by_level], axis=1) for extreme in (np.min, np.max))
