"""Keep a decomposition's cuts, groups, bound and best plan on disk, so that a killed run can go on."""

import hashlib
import os
import time
import zipfile
from pathlib import Path

import numpy as np

from coplan.errors import InputError, warn
from coplan.solve.matrix import Matrix

State = dict[str, np.ndarray]

_MARK = "coplan-checkpoint-3"
_SAVE_EVERY_SECONDS = 5.0


def fingerprint(matrix: Matrix) -> str:
    """What identifies a model: any change of data, scenarios, formulation or constraints changes it."""
    digest = hashlib.blake2b(digest_size=16)
    rows = matrix.rows
    for array in (rows.indptr, rows.indices, rows.data, matrix.row_low, matrix.row_high, matrix.cost):
        digest.update(np.ascontiguousarray(array).data)
    for array in (matrix.low, matrix.high, matrix.integer):
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


class Checkpoint:
    """One file of arrays, with a state for each model of a study: the first, and those of its repairs."""

    def __init__(self, path: Path | None, resume: bool = False) -> None:
        """With no `path`, the states are kept in memory alone."""
        self.path, self._saved = path, -np.inf
        self._states: dict[str, State] = {}
        self._must_match = resume
        if path is None:
            return
        if resume and not path.exists():
            raise InputError(f"{path}: there is no checkpoint to resume; run without --resume")
        if path.exists():
            # Read even to start afresh, so as never to write over some other file.
            states = self._read(path)
            self._states = states if resume else {}
            if not resume:
                warn(f"{path}: an earlier run's checkpoint will be replaced; to go on from it, stop and add --resume")

    def _read(self, path: Path) -> dict[str, State]:
        states: dict[str, State] = {}
        try:
            with np.load(path, allow_pickle=False) as arrays:
                arrays[_MARK]
                for key in set(arrays.files) - {_MARK}:
                    model, _, name = key.partition(".")
                    states.setdefault(model, {})[name] = arrays[key]
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            raise InputError(f"{self.path}: is not a checkpoint that this coplan can read; move it away") from None
        return states

    def load(self, model: str) -> State | None:
        """The state saved for a model. On resuming, the study's first model must have one."""
        if self._must_match and model not in self._states:
            raise InputError(
                f"{self.path}: was saved for another case, or other scenarios, formulations or constraints; "
                "restore them, or run without --resume"
            )
        self._must_match = False
        return self._states.get(model)

    @property
    def is_resuming(self) -> bool:
        """Whether the next model to be loaded has a saved state."""
        return self._must_match

    @property
    def due(self) -> bool:
        """Whether it is time to save again."""
        return self.path is not None and time.monotonic() > self._saved + _SAVE_EVERY_SECONDS

    def save(self, model: str, state: State) -> None:
        """Replace the file atomically. A failure costs the checkpoint, not the run."""
        self._states[model], self._saved = state, time.monotonic()
        if self.path is None:
            self._states = {model: state}
            return
        arrays = {f"{key}.{name}": array for key, saved in self._states.items() for name, array in saved.items()}
        partial = self.path.with_name(self.path.name + ".partial")
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                np.savez(file, **arrays, **{_MARK: np.zeros(0)})  # type: ignore[arg-type]
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.path)
        except OSError as error:
            warn(f"{self.path}: the checkpoint cannot be written ({error.strerror}); the run goes on without")
