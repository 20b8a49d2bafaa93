"""Distribution factors of a DC network: how injections and outages move its flows."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from coplan.case.case import Case
from coplan.case.topology import islands

_SINGULAR = 1e-8


class OutageFactors:
    """The line outage distribution factors of a case's lines, with so many `units` of each in service."""

    def __init__(self, case: Case, units: np.ndarray) -> None:
        buses, lines = case.buses.index, case.lines
        self.units, live = units, lines[units > 0]
        ends = np.concatenate([buses.get_indexer(lines.from_bus), buses.get_indexer(lines.to_bus)])
        entries = np.repeat([1.0, -1.0], len(lines)), (np.tile(np.arange(len(lines)), 2), ends)
        free = pd.Series(islands(buses, live.from_bus, live.to_bus)).duplicated().to_numpy()
        self._incidence = sparse.csr_array(entries, shape=(len(lines), len(buses)))[:, free]
        self._admittance = sparse.diags_array(self.units / (lines.x_pu * lines.tap).to_numpy()) @ self._incidence
        self._angles = splu(sparse.csc_matrix(self._incidence.T @ self._admittance))

    def flows_after(self, flow_mw: np.ndarray, lost: np.ndarray) -> np.ndarray | None:
        """Flows (..., line) once each row has `lost` circuits, with injections unchanged. None if that islands."""
        share = np.minimum(lost, self.units) / self.units.clip(min=1)
        out = np.flatnonzero(share)
        if not len(out):
            return flow_mw
        # A transfer across the lost circuits, just as large as they would then carry, hides them from the rest.
        response = self._admittance @ self._angles.solve(self._incidence[out].T.toarray())
        system = np.eye(len(out)) - share[out, None] * response[out]
        if np.linalg.svd(system, compute_uv=False).min() < _SINGULAR:
            return None
        transfer = (flow_mw[..., out] * share[out]) @ np.linalg.inv(system).T
        return (flow_mw + transfer @ response.T) * (1 - share)
