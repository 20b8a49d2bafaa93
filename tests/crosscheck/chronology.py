"""Draw levels that follow each other, and what a plant may do from one to the next."""

from coplan.case.schema import COMMITTABLE, PLANTS

from .networks import add


def draw_periods(dice, tables):
    """Up to four levels, most of them in periods whose runs fill the year."""
    lengths = dice.weighted({(2,): 25, (3,): 25, (4,): 8, (2, 1): 20, (2, 2): 16, (1, 1): 6})
    step, periods = dice.weighted({1: 5, 3: 2, 0.5: 1, 12: 1}), []
    for number, length in enumerate(lengths):
        steps = [step * dice.weighted({1: 5, 2: 1}) for _ in range(length)]
        runs, period = round(8760 / len(lengths) / sum(steps)), f"period {number + 1}" if length > 1 else None
        for own in steps:
            hours = runs * own * dice.weighted({1: 9, dice.between(0.5, 1): 1})
            cells = {"hours": hours, "period": period, "step_hours": own, "factor": dice.between(0.4, 1.25)}
            level = add(tables, "levels", "T", **cells, offer_factor=dice.sometimes(0.3, 0.5, 1.6))
        periods.append(period or level["name"])
    if len(periods) > 1 and dice.chance(0.6):
        for period in dice.shuffled([*periods, *(dice.pick(periods) for _ in range(dice.pick([0, 1, 2, 3])))]):
            add(tables, "sequence", "Q", period=period)
    if dice.chance(0.15):
        tables["levels"] = dice.shuffled(tables["levels"])


def draw_ramps_and_commitment(dice, tables, ramps, commitment):
    """On about one row of each table. The cheap plants come first, and are the ones whose limits matter."""
    step = min((row.get("step_hours") or 1 for row in tables["levels"]), default=1)
    for table in COMMITTABLE:
        low, high = PLANTS[table].low, PLANTS[table].high
        for number, row in enumerate(tables[table]):
            if not dice.chance(0.7 if number == 0 else 0.3):
                continue
            size = min(abs(row.get(high) or 45), 45)
            if commitment and (row.get(high) or 0) > 0 and not row.get("continuous"):
                row[low] = row.get(low) or dice.sometimes(0.8, 0.2 * size, 0.7 * size)
                _draw_commitment(dice, row, step, size, max(row[low] or 0, 0))
            elif not ramps:
                continue
            for direction in ("up", "down") if ramps else ():
                row[f"ramp_{direction}_mw_per_h"] = dice.sometimes(0.7, 0.05 * size / step, 0.5 * size / step)
            row["initial_hours"] = dice.maybe(0.35, step * dice.pick([1, 2, 9, -1, -2, -9]))
            if (row["initial_hours"] or 0) > 0 and row.get("existing") != 0 and (row.get(high) or 1) > 0:
                row["initial_mw"] = dice.sometimes(0.7, 0.2 * size, 0.6 * size)


def _draw_commitment(dice, row, step, size, least):
    row.update(committable=1, cost_per_h=dice.sometimes(0.7, 20, 400))
    for switch, state in (("start", "up"), ("stop", "down")):
        row[f"{switch}_cost"] = dice.sometimes(0.5, 10 * step, 400 * step)
        row[f"min_{state}_hours"] = dice.maybe(0.45, step * dice.pick([1.5, 2, 2, 3, 6]))
    for switch in ("start", "stop") if dice.chance(0.5) else ():
        middle = (least + size) / 2
        row[f"{switch}_min_mw"] = dice.sometimes(0.75, least, middle)
        row[f"{switch}_max_mw"] = dice.sometimes(0.75, middle, size)
