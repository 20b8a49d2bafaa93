"""A table as it was given, before any check."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd


@dataclass
class RawTable:
    """A table as it was given, with what a message needs to point into it."""

    frame: pd.DataFrame
    place: str
    rows: Sequence[int] = field(default_factory=list)
    """The number of each row in its file. Empty: counted from 1."""
    decimal: str | None = None

    def at(self, position: int | np.integer, column: str) -> str:
        """The place of one cell."""
        row = self.rows[int(position)] if len(self.rows) else position + 1
        return f"{self.place}, row {row}, column {column}"
