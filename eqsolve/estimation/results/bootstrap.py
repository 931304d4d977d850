"""`Bootstrap`: the spread of the estimates, or of any function of a fit, over its replicates."""

import collections
import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eqsolve.estimation.inference.tests import checked_level
from eqsolve.estimation.results.attributes import Copied
from eqsolve.estimation.results.record import Record
from eqsolve.estimation.results.replicates import Draws, OtherDrawsError, Replicates, refitted
from eqsolve.estimation.results.source import Portable, Source
from eqsolve.estimation.storage import archive
from eqsolve.estimation.storage.records import contents_of
from eqsolve.estimation.verdicts import CONVERGED
from eqsolve.runtime.errors import InputError, check_count, listing, warn

# The share of the replicates that must succeed. Those that fail tend to lie in the tails, so the
# rest understate the spread.
_ENOUGH = 0.8


class Behind(NamedTuple):
    """What `apply` needs in order to open the replicates."""

    kind: Callable[[Record, Source], Any]  # the family's class of fits
    portable: Portable
    draws: Draws | None  # None in files from before `apply`


@dataclasses.dataclass(frozen=True, repr=False)
class Bootstrap:
    """Bootstrap replicates of the estimates, or of the function that was given to `apply`.

    `se`, `cov` and `conf_int` use the replicates that converged. They are NaN if fewer than 80% of
    them did, since those that fail tend to be the extreme ones.

    Attributes:
        params: One row for each replicate.
        converged: Whether each replicate converged and, after `apply`, gave the function a value.
    """

    params: Copied[pd.DataFrame] = Copied()  # noqa: RUF009
    converged: Copied[pd.Series] = Copied()  # noqa: RUF009
    _origin: Record | None = dataclasses.field(default=None, compare=False)
    _messages: tuple[str, ...] | None = dataclasses.field(default=None, compare=False)
    _behind: Behind | None = dataclasses.field(default=None, compare=False)

    def save(self, path: archive.Path) -> None:
        """Write the replicates to one file, for `eq.load`."""
        draws = self._behind and self._behind.draws
        contents = {
            "record": self._origin and contents_of(self._origin),
            "labels": self.params.columns,
            "replicates": self.params.index,
            "params": self.params.to_numpy(float),
            "converged": self.converged.to_numpy(bool),
            "messages": self._messages,
            "draws": "applied" if self._behind is None else draws and draws._asdict(),
        }
        archive.write(path, "bootstrap", contents)

    @property
    def message(self) -> pd.Series:
        """For each replicate, "converged" or what went wrong."""
        plain = np.where(self.converged, CONVERGED, "did not converge")
        return pd.Series(self._messages or plain, self.converged.index, name="message")

    @property
    def _is_enough(self) -> bool:
        return bool(self.converged.mean() >= _ENOUGH and self.converged.sum() >= 2)

    @property
    def _usable(self) -> pd.DataFrame:
        usable = self.params[self.converged & self._is_enough]
        return usable.where(np.isfinite(usable))

    @property
    def se(self) -> pd.Series:
        """The standard deviation over the replicates."""
        return self._usable.std().rename("se")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance over the replicates."""
        if not self._is_enough:
            return pd.DataFrame(np.nan, self.params.columns, self.params.columns)
        return self._usable.cov()

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals, in columns `lower` and `upper`."""
        tail = (1 - checked_level(level)) / 2
        return self._usable.quantile([tail, 1 - tail]).T.set_axis(["lower", "upper"], axis=1)

    @property
    def _loss(self) -> str:
        """What the failures mean for the errors, and their commonest reason."""
        reason = collections.Counter(self.message[~self.converged]).most_common(1)[0][0]
        effect = "The errors and intervals leave them out, and may be too narrow."
        if not self._is_enough:
            effect = (
                f"No errors or intervals are given, since they need {_ENOUGH:.0%} of the "
                "replicates: those that fail tend to be the extreme ones."
            )
        return f"{effect} The commonest reason: {reason.rstrip('.')}."

    def _warn_of_failures(self, what: str) -> None:
        if failed := int((~self.converged).sum()):
            warn(
                f"{failed} of {len(self.converged)} bootstrap replicates {what}; see .converged "
                f"and .message. {self._loss}",
                RuntimeWarning,
            )

    def __repr__(self) -> str:
        lines = [f"{self.converged.sum()} of {len(self.params)} replicates converged"]
        lines += [] if self.converged.all() else [self._loss]
        if self._is_enough:
            lines.append(str(pd.concat([self.se, self.conf_int()], axis=1)))
        return "\n".join(lines)

    def apply(self, function: Callable[[Any], Any]) -> "Bootstrap":
        """The bootstrap of any function of a fit, as in `lambda fit: fit.predict(new)["shares"]`.

        The function gets each replicate as a `Fit`, and need not be written in JAX. In matching a
        replicate has its own margins, also where new data carry the fitted counts. In demand it has
        the fitted products, with `xi` recovered at its parameters. Absorbed effects are its own.
        A replicate has no standard errors or tests.

        Args:
            function: Returns a number, an array, a Series, a frame of numbers, or a dict or a tuple
                of those. It is first called on the fit itself. A replicate in which it raises an
                error, or gives NaN for what the fit has a number for, counts as failed.
        """
        behind, record = self._behind, self._origin
        if behind is None or record is None:
            raise InputError("apply is for the result of fit.bootstrap, and not for that of apply.")
        if behind.draws is None:
            raise InputError("This file does not say how its samples were drawn. Bootstrap again.")
        if (source := behind.portable.source) is None:
            raise InputError(
                "apply needs the model and the data, which a saved bootstrap does not hold. Open "
                "it with eq.load(path, model, data)."
            )
        if not callable(function):
            raise InputError("apply takes a function of a fit, such as lambda fit: fit.params.")
        converged, messages = self.converged.to_numpy(), self.message.tolist()
        params = np.where(converged[:, None], self.params, np.nan)
        replicates = Replicates(source.estimate(record), record, behind.draws, params)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            wanted, of_fit = _numbers(function(behind.kind(record, source))), len(caught)
            values = np.full((len(params), len(wanted)), np.nan)
            for k in np.flatnonzero(converged).tolist():
                try:
                    values[k] = _like(wanted, _numbers(function(behind.kind(*replicates[k]))))
                except OtherDrawsError:
                    raise
                except Exception as error:
                    messages[k] = f"{type(error).__name__}: {error}"
        _warn_once(caught[:of_fit], caught[of_fit:])
        index = self.converged.index
        is_good = pd.Series([own == CONVERGED for own in messages], index)
        result = Bootstrap(pd.DataFrame(values, index, wanted.index), is_good, record, (*messages,))
        result._warn_of_failures("did not converge, or gave the function no value")
        return result


def _numbers(result: Any) -> pd.Series:
    """A function's result, with a label for each number."""
    if isinstance(result, tuple) and hasattr(result, "_asdict"):
        result = result._asdict()
    if isinstance(result, list | tuple) and not all(np.ndim(own) == 0 for own in result):
        result = dict(enumerate(result))
    if isinstance(result, Mapping) and result:
        parts = {}
        for key, own in result.items():
            found = _numbers(own)
            inner = ["" if np.ndim(own) == 0 and len(found) == 1 else f"[{k}]" for k in found.index]
            parts[key] = found.set_axis([f"{key}{k}" if k else key for k in inner])
        return pd.concat(parts.values())
    values = np.asarray(result.to_numpy() if hasattr(result, "to_numpy") else result)
    if isinstance(result, pd.DataFrame):
        if texts := [name for name, kind in result.dtypes.items() if kind.kind not in "fiub"]:
            raise InputError(
                f"The function's table has columns that are not numbers: {listing(texts)}. Select "
                "the others, or make these its index."
            )
        rows = result.index.to_flat_index()
        labels = pd.MultiIndex.from_product([rows, result.columns.to_flat_index()])
        return pd.Series(values.astype(float).ravel(), labels)
    if values.dtype.kind not in "fiub" or not values.size:
        raise InputError(
            "The function must return numbers: one, or an array, a Series, a frame or a dict of "
            f"them. It returned {result!r:.60}."
        )
    if isinstance(result, pd.Series):
        return pd.Series(values.astype(float), result.index)
    places = pd.MultiIndex.from_tuples(np.ndindex(values.shape)) if values.ndim > 1 else None
    return pd.Series(values.astype(float).ravel(), places if values.ndim else ["value"])


def _like(wanted: pd.Series, found: pd.Series) -> np.ndarray:
    """A replicate's numbers, which must be of the same things as the fit's."""
    if not found.index.equals(wanted.index):
        is_shuffled = wanted.index.is_unique and len(found) == len(wanted)
        if not (is_shuffled and wanted.index.isin(found.index).all()):
            raise ValueError("the result has other labels, or another shape, than the fit's")
        found = found.reindex(wanted.index)
    if (lost := np.isfinite(wanted.to_numpy()) & ~np.isfinite(found.to_numpy())).any():
        raise ValueError(
            f"the result is NaN or infinite in {listing(wanted.index[lost], 3)}, as is anything "
            "that needs a replicate's own standard errors"
        )
    return found.to_numpy()


def _warn_once(of_fit: list[Any], of_replicates: list[Any]) -> None:
    """Pass on the function's warnings, without repeating them for every replicate."""
    said = {str(own.message): own.category for own in of_fit}
    for text, category in said.items():
        warn(text, category)
    if others := [own for own in of_replicates if str(own.message) not in said]:
        warn(
            f"The function gave {len(others)} more warnings in the replicates. The first: "
            f"{others[0].message}",
            others[0].category,
        )


def bootstrap(
    kind: Callable[[Record, Source], Any],
    record: Record,
    source: Source,
    replicates: int,
    seed: int,
) -> Bootstrap:
    check_count("replicates", replicates, least=2)
    params, messages, draws = refitted(source.estimate(record), replicates, seed)
    converged = pd.Series([own == CONVERGED for own in messages])
    behind = Behind(kind, Portable(source), draws)
    table = pd.DataFrame(params, columns=record.labels)
    result = Bootstrap(table, converged, record, tuple(messages), behind)
    result._warn_of_failures("did not converge")
    return result


def bootstrap_from(
    contents: Mapping[str, Any], record: Record | None, kind: Any, source: Source | None
) -> Bootstrap:
    """The inverse of `Bootstrap.save`."""
    params = pd.DataFrame(contents["params"], contents["replicates"], contents["labels"])
    converged, draws = pd.Series(contents["converged"], params.index), contents.get("draws")
    behind = (
        None if draws == "applied" else Behind(kind, Portable(source), draws and Draws(**draws))
    )
    return Bootstrap(params, converged, record, contents.get("messages"), behind)
