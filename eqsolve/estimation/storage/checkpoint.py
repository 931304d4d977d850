"""How far each run of the optimiser has come, kept in a file so that a fit can resume."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np

from eqsolve.estimation.checksums import Checksums, probes_around
from eqsolve.estimation.family import Kept
from eqsolve.estimation.options import Nested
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
    """A fit has one leg for each start, for a second step of GMM, and for each finer rule.

    On resuming, every leg goes on from where it was, and a finished one ends at once.
    """

    def __init__(self, path: archive.Path, study: Study, kept: Kept) -> None:
        self._path, hosts = archive.checked_path(path), study.pool.hosts
        self._writes = not hosts.several or jax.process_index() == 0
        self._what = {"labels": study.reported, "estimator": study.estimator.name}
        self._settings, self._leg, self._due = dict(study.settings), -1, 0.0
        found = self._read(study, kept) if self._writes else None
        if isinstance(found := hosts.each(found)[0], InputError):
            raise found
        self._legs: list[dict[str, Any]] = [] if found is None else found["legs"]
        # Under other defaults the objective is not quite the saved one, but its θ is a good start.
        as_saved = study if found is None else study.as_saved(found["settings"])
        self._has_other_defaults = as_saved is not study
        saved = Checksums() if found is None else found["sums"]
        if (reason := saved.other_model(as_saved, Nested())) is not None:
            raise self._foreign(reason)
        probes = None if self._has_other_defaults else saved.probes
        start = np.tile(study.parameters.start, (study.pool.size, 1))
        sums = Checksums() if hosts.several else Checksums.of_data(kept, study.estimator)
        self._sums = sums._replace(probes=probes or probes_around(study, Nested(), start))

    def _read(self, study: Study, kept: Kept) -> Any:
        """The file's contents if there is one, or the error that every process must raise."""
        if not self._path.exists():
            return None
        try:
            kind, contents = archive.read(self._path)
            if kind != KIND or contents.get("what") != self._what:
                return self._foreign("it is of other parameters or another estimator, or is a fit")
            with archive.reading(self._path):
                sums = Checksums.from_contents(contents["sums"])
        except InputError as error:
            return error
        if (reason := sums.other_data(kept, study.estimator)) is not None:
            return self._foreign(reason)
        if sums.probes is not None and sums.probes.thetas.shape[1] != study.pool.size:
            return self._foreign("it is of another number of fits")
        return contents | {"sums": sums}

    def _foreign(self, reason: str) -> InputError:
        return InputError(
            f"{self._path} is not a checkpoint of this model, data and start: {reason}. Delete it "
            "to begin again, or name another file."
        )

    def begin(self, origin: np.ndarray, value: np.ndarray) -> Reached | None:
        """Start the next leg, and say how far it had come."""
        self._leg += 1
        for leg in self._legs[self._leg : self._leg + 1]:
            is_same = leg["origin"].shape == origin.shape
            is_same = is_same and np.allclose(leg["origin"], origin, 1e-4, 1e-6)
            if is_same and (self._has_other_defaults or np.allclose(leg["value"], value, 1e-6)):
                leg["value"] = value
                return leg["reached"] and Reached(**leg["reached"])
            if not self._leg:
                raise self._foreign("it began at another point, or with another objective")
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
        contents = {"what": self._what, "settings": self._settings, "legs": self._legs}
        archive.write(self._path, KIND, contents | {"sums": self._sums.contents()})
        spent = time.monotonic() - start
        self._due = start + _WORK_PER_WRITE * spent * (spent > _LONGEST_UNNOTICED)
