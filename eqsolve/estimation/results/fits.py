"""Many estimates from one vectorised run: `fit_each`'s result, and the bootstrap."""

import collections
import dataclasses
import math
from typing import Any

import jax
import numpy as np
import pandas as pd

from eqsolve.estimation.estimate import Estimate, Starts, estimate
from eqsolve.estimation.inference.tests import checked_level, interval
from eqsolve.estimation.optimizers.progress import Progress
from eqsolve.estimation.options import Nested
from eqsolve.estimation.results.attributes import Copied
from eqsolve.estimation.results.record import Record
from eqsolve.estimation.storage import archive
from eqsolve.estimation.storage.records import contents_of
from eqsolve.runtime.errors import check_count, warn
from eqsolve.runtime.hosts import pooling
from eqsolve.runtime.threads import single_threaded_blas

_NUMBERS_AT_A_TIME = 2e7  # in the data of the replicates that are fitted together


class Fits:
    """What `fit_each` returns. Its attributes are those of `Fit`, with one row per fit.

    `theta` has a leading axis, and `cov` is an array, fits × parameters × parameters.
    """

    params, se = Copied[pd.DataFrame](), Copied[pd.DataFrame]()
    cov, theta = Copied[np.ndarray | None](), Copied[Any]()
    objective, converged = Copied[pd.Series](), Copied[pd.Series]()
    message, steps = Copied[pd.Series](), Copied[pd.Series]()

    def __init__(self, record: Record, names: pd.Index) -> None:
        self._record = record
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
        return len(self.params)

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
            f"The commonest reason: {reasons.most_common(1)[0][0]}.",
            RuntimeWarning,
        )


@dataclasses.dataclass(frozen=True, repr=False)
class Bootstrap:
    """Bootstrap estimates, one row each. `se`, `cov` and `conf_int` use those that converged."""

    params: Copied[pd.DataFrame] = Copied()  # noqa: RUF009
    converged: Copied[pd.Series] = Copied()  # noqa: RUF009
    _origin: Record | None = dataclasses.field(default=None, compare=False)

    def save(self, path: archive.Path) -> None:
        """Write the replicates to one file, for `eq.load`."""
        contents = {
            "record": self._origin and contents_of(self._origin),
            "labels": self.params.columns,
            "replicates": self.params.index,
            "params": self.params.to_numpy(float),
            "converged": self.converged.to_numpy(bool),
        }
        archive.write(path, "bootstrap", contents)

    @property
    def se(self) -> pd.Series:
        return self.params[self.converged].std().rename("se")

    @property
    def cov(self) -> pd.DataFrame:
        return self.params[self.converged].cov()

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals."""
        tail = (1 - checked_level(level)) / 2
        ends = self.params[self.converged].quantile([tail, 1 - tail]).T
        return ends.set_axis(["lower", "upper"], axis=1)

    def __repr__(self) -> str:
        table = pd.concat([self.se, self.conf_int()], axis=1)
        return f"{self.converged.sum()} of {len(self.params)} replicates converged\n{table}"


def bootstrap(original: Estimate, record: Record, replicates: int, seed: int) -> Bootstrap:
    check_count("replicates", replicates, least=2)
    study, method = original.study, original.method
    study.refuse_separate_markets("The bootstrap")
    solver = getattr(method, "solver", None)
    method = Nested(bounds=method.bounds, fixed=method.fixed, solver=solver)
    numbers = sum(leaf.size for block in study.blocks for leaf in jax.tree.leaves(block.markets))
    numbers = float(study.pool.hosts.sum(numbers))
    batches = math.ceil(replicates / max(_NUMBERS_AT_A_TIME // numbers, 2))
    size = max(math.ceil(replicates / batches), 2)  # equal batches compile once
    rng, found = np.random.default_rng(seed), []
    with jax.enable_x64(True), single_threaded_blas(), Progress() as progress:
        for _ in range(batches):
            with pooling(study.pool.hosts):
                sample = study.resampled(original.point.theta[0], rng, size)
            batch = estimate(
                sample, method, Starts(original.point.theta[0]), progress, errors=False
            )
            found.append((batch.params, batch.converged, batch.messages))
            if progress.interrupted:
                break
    params, converged, messages = (np.concatenate(part)[:replicates] for part in zip(*found))
    warn_of_failures(list(messages), converged, "bootstrap replicates")
    return Bootstrap(pd.DataFrame(params, columns=study.reported), pd.Series(converged), record)
