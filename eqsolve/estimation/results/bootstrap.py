"""The bootstrap."""

import dataclasses
import math

import jax
import numpy as np
import pandas as pd

from eqsolve.estimation.estimate import Estimate, Starts, estimate
from eqsolve.estimation.inference.tests import checked_level
from eqsolve.estimation.optimizers.progress import Progress
from eqsolve.estimation.options import Nested
from eqsolve.estimation.results.attributes import Copied
from eqsolve.estimation.results.fits import warn_of_failures
from eqsolve.estimation.results.record import Record
from eqsolve.estimation.storage import archive
from eqsolve.estimation.storage.records import contents_of
from eqsolve.runtime.errors import check_count
from eqsolve.runtime.hosts import pooling
from eqsolve.runtime.threads import single_threaded_blas

_NUMBERS_AT_A_TIME = 2e7  # in the data of the replicates that are fitted together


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
