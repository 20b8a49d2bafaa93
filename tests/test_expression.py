"""The model's own expressions give what linopy's do."""

import linopy
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from coplan.model.expression import add_constraints, add_variables, minimise

LEVELS, BUSES, LINES = (
    pd.Index(list(labels), name=name, dtype=object)
    for name, labels in (("level", "lh"), ("bus", "abc"), ("line", "pq"))
)
LIMIT = xr.DataArray([[1.0, 2], [3, 4], [5, 6]], coords=[BUSES, LEVELS])
START = xr.DataArray([2, 0], coords=[LINES])


def test_the_matrix_is_the_one_that_linopy_builds():
    mask, theirs, ours = LIMIT != 4, linopy.Model(), linopy.Model()
    one, x = theirs.add_variables(1, 1, name="one"), theirs.add_variables(0, LIMIT, [LEVELS, BUSES], name="x")
    theirs.add_constraints(x * LIMIT - x.sum("bus") / 2 <= LIMIT, name="dense", mask=mask)
    theirs.add_constraints(x.to_linexpr().isel(bus=START).drop_vars("bus").sum("level") == 1, name="picked")
    theirs.add_objective((x * LIMIT).sum() + 7 * one)

    add_variables(ours, "one", [], 1, 1)
    x = add_variables(ours, "x", [LEVELS, BUSES], 0, LIMIT)
    add_constraints(ours, "dense", x * LIMIT - x.sum("bus") / 2 <= LIMIT, mask)
    add_constraints(ours, "picked", x.pick("bus", START).sum("level") == 1)
    minimise(ours, (x * LIMIT).sum() + 7)

    for model in (theirs, ours):
        # A planner's own variables and constraints go on from the same labels.
        model.add_constraints(model.add_variables(name="y") - model.variables["x"].sel(bus="a") >= 0)
    for part in ("b", "c", "lb", "ub", "sense", "vlabels", "clabels"):
        assert np.array_equal(getattr(ours.matrices, part), getattr(theirs.matrices, part)), part
    assert np.array_equal(ours.matrices.A.toarray(), theirs.matrices.A.toarray())


def test_collecting_sums_into_places():
    flow = add_variables(linopy.Model(), "flow", [LEVELS, LINES]) + 1
    into = flow.collect(START.copy(data=[2, 2]), BUSES).value(np.array([1.0, 2, 3, 4, 0]))
    assert into.transpose("level", "bus").to_numpy().tolist() == [[0, 0, 5], [0, 0, 9]]


def test_labels_that_differ_or_are_missing_are_an_error():
    x = add_variables(linopy.Model(), "x", [BUSES])
    with pytest.raises(ValueError, match="labels of bus differ"):
        x + LIMIT.isel(bus=[2, 1, 0])
    with pytest.raises(TypeError, match="put the expression first"):
        LIMIT * x
