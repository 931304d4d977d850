"""`Fits`: the many estimates of `fit_each`."""

import collections
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from eqsolve.estimation.inference.tests import interval
from eqsolve.estimation.results.attributes import Copied
from eqsolve.estimation.results.record import Record
from eqsolve.estimation.results.source import Portable, Source
from eqsolve.estimation.storage import archive
from eqsolve.estimation.storage.records import contents_of
from eqsolve.runtime.errors import InputError, listing, warn


class UnknownGroupError(KeyError, InputError):
    def __str__(self) -> str:
        return str(self.args[0])


class Fits:
    """What `fit_each` returns. Its attributes are those of `Fit`, with one row per fit.

    `theta` has a leading axis, and `cov` is an array, fits × parameters × parameters.

    `fits[key]` is one group's whole `Fit`, on that group's rows, and nothing is estimated again.
    Its formulas keep the levels and transformations of all the data. The keys are those of
    `params.index`, and `keys`, `values`, `items`, `in` and iteration work as for a dict.
    """

    params, se = Copied[pd.DataFrame](), Copied[pd.DataFrame]()
    cov, theta = Copied[np.ndarray | None](), Copied[Any]()
    objective, converged = Copied[pd.Series](), Copied[pd.Series]()
    message, steps = Copied[pd.Series](), Copied[pd.Series]()

    def __init__(
        self, record: Record, names: pd.Index, kind: Callable[..., Any], source: Source | None
    ) -> None:
        self._record, self._names, self._kind = record, names.copy(), kind
        self._portable = Portable(source)
        self.params = pd.DataFrame(record.params.copy(), names, record.labels)
        self.se = pd.DataFrame(record.se, names, record.labels)
        self.cov = None if record.cov is None else record.cov.copy()
        self.theta = record.parameters.tree(record.params[:, record.positions])
        self.objective = pd.Series(record.objective.copy(), names, name="objective")
        self.converged = pd.Series(record.converged, names, name="converged")
        self.message = pd.Series(record.messages, names, name="message")
        self.steps = pd.Series(record.steps.copy(), names, name="steps")

    def save(self, path: archive.Path) -> None:
        """Write the fits to one file, for `eq.load`."""
        archive.write(
            path, "fits", {"record": contents_of(self._record), "names": self.params.index}
        )

    def __len__(self) -> int:
        return len(self._names)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._names)

    def __contains__(self, key: object) -> bool:
        return self._position(key) is not None

    def _position(self, key: object) -> int | None:
        try:
            found = self._names.get_loc(key)
        except (KeyError, TypeError, pd.errors.InvalidIndexError):
            return None
        # A part of a date, or of a tuple, gives a slice.
        return int(found) if isinstance(found, int | np.integer) else None

    def __getitem__(self, key: Any) -> Any:
        if (group := self._position(key)) is None:
            raise UnknownGroupError(
                f"No fit has the key {key!r:.60}. The keys are the groups' names, "
                f"{listing(map(repr, self._names.tolist()))}. For a column of all the fits, use "
                ".params or .se."
            )
        if (source := self._portable.source) is None:
            return self._kind(self._record.of_group(group), None)
        return self._kind(*source.of_group(self._record, group))

    def keys(self) -> list[Any]:
        """The groups' names."""
        return self._names.tolist()

    def values(self) -> Iterator[Any]:
        """Each group's `Fit`, made as it is needed."""
        return (self[key] for key in self)

    def items(self) -> Iterator[tuple[Any, Any]]:
        """Each group's name, with its `Fit`."""
        return zip(self, self.values())

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """One row per fit and parameter: estimate, se, lower, upper, converged."""
        index = pd.MultiIndex.from_product([self.params.index, self.params.columns])
        values, se = (table.to_numpy().ravel() for table in (self.params, self.se))
        converged = self.converged.to_numpy().repeat(self.params.shape[1])
        columns = {"estimate": values} | interval(values, se, level) | {"converged": converged}
        return pd.DataFrame(columns, index)

    def _overview(self) -> tuple[str, pd.DataFrame]:
        head = f"{self.converged.sum()} of {len(self)} fits converged"
        return head, self.params.assign(converged=self.converged)

    def __repr__(self) -> str:
        return "{}\n{!r}".format(*self._overview())

    def _repr_html_(self) -> str:
        head, table = self._overview()
        return f"<p>{head}</p>{table.to_html(max_rows=10, escape=True, border=0)}"


def warn_of_failures(messages: list[str], converged: np.ndarray, what: str) -> None:
    if not converged.all():
        reasons = collections.Counter(np.array(messages)[~converged])
        warn(
            f"{np.sum(~converged)} of {len(converged)} {what} did not converge; see .converged. "
            f"The commonest reason: {reasons.most_common(1)[0][0].rstrip('.')}.",
            RuntimeWarning,
        )
