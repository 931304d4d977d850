"""How far each run of the optimiser has come, kept in a file so that a fit can resume."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np

from eqsolve.estimation.family import Data, differing_columns, sums_of
from eqsolve.estimation.storage import archive
from eqsolve.estimation.study import Study
from eqsolve.runtime.errors import InputError

KIND = "checkpoint"
_WORK_PER_WRITE = 20  # times as long as the write took
_LONGEST_UNNOTICED = 0.05  # seconds; a write as quick as this follows every step


class Reached(NamedTuple):
    """By group."""

    theta: np.ndarray
    steps: np.ndarray
    memory: list[Any]  # the arrays of an optax optimiser's state


class Checkpoint:
    """A fit has one leg for each start, and one more for a second step of GMM.

    On resuming, every leg goes on from where it was, and a finished one ends at once.
    """

    def __init__(self, path: archive.Path, study: Study, data: Data[Any]) -> None:
        self._path, hosts = archive.checked_path(path), study.pool.hosts
        self._writes = not hosts.several or jax.process_index() == 0
        self._what = {"labels": study.reported, "estimator": study.estimator.name}
        self._sums = {} if hosts.several else sums_of(data)
        self._leg, self._due = -1, 0.0
        found = self._read(data) if self._writes else None
        if isinstance(found := hosts.each(found)[0], InputError):
            raise found
        self._legs: list[dict[str, Any]] = found

    def _read(self, data: Data[Any]) -> Any:
        """The legs, or the error that every process must raise."""
        if not self._path.exists():
            return []
        try:
            kind, contents = archive.read(self._path)
        except InputError as error:
            return error
        if kind != KIND or contents["what"] != self._what:
            return self._foreign()
        return self._foreign() if differing_columns(data, contents["sums"]) else contents["legs"]

    def _foreign(self) -> InputError:
        return InputError(
            f"{self._path} is not a checkpoint of this model, data and start. Delete it to begin "
            "again, or name another file."
        )

    def begin(self, origin: np.ndarray, value: np.ndarray) -> Reached | None:
        """Start the next leg, and say how far it had come."""
        self._leg += 1
        for leg in self._legs[self._leg : self._leg + 1]:
            is_same = leg["origin"].shape == origin.shape and np.allclose(leg["value"], value, 1e-6)
            if is_same and np.allclose(leg["origin"], origin, 1e-4, 1e-6):
                return leg["reached"] and Reached(**leg["reached"])
            if not self._leg:
                raise self._foreign()
        self._legs[self._leg :] = [{"origin": origin, "value": value, "reached": None}]
        self.write()
        return None

    def update(self, reached: Reached) -> None:
        self._legs[self._leg]["reached"] = reached._asdict()
        if time.monotonic() >= self._due:
            self.write()

    def write(self) -> None:
        if not self._writes:
            return
        start = time.monotonic()
        archive.write(
            self._path, KIND, {"what": self._what, "sums": self._sums, "legs": self._legs}
        )
        spent = time.monotonic() - start
        self._due = start + _WORK_PER_WRITE * spent * (spent > _LONGEST_UNNOTICED)
