"""`Survey`: statistics of a sample of consumers, for GMM to match (Petrin 2002)."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from eqsolve.runtime.arrays import as_array
from eqsolve.runtime.errors import InputError, warn


class Survey:
    """Micro moments from one survey, for `DemandData(..., surveys=)`.

    Args:
        moments: A JAX function of the answers, which returns a dict of numbers. `answers["age"]`
            is a column of the agents, and `answers["size"]` one of the chosen product (0 for the
            outside good); `answers.inside` is 1 if she buys. `answers.second["size"]` and
            `answers.second.inside` are about her second choice. `answers.mean(x, given=1)` is the
            survey's mean of any expression in those, and a moment is any smooth function of means.
            A column named `..._ids` can be compared with a label, as in
            `answers["firm_ids"] == 2`, or with other ids. The outside good has no label.
        observed: The survey's value of each moment, by name.
        observations: The number of respondents, which sets the sampling variance.
        among: A function of the answers that is proportional to the chance of being surveyed,
            such as `lambda answers: answers.inside` for a survey of buyers.
        markets: The `market_ids` that were surveyed; all by default. Each counts equally.
        cov: The sampling covariance of `observed`, in its order or as a frame by name. By
            default the model's is used.
    """

    def __init__(
        self,
        moments: Callable[[Any], Mapping[str, Any]],
        observed: Mapping[str, float],
        observations: float,
        *,
        among: Callable[[Any], Any] | None = None,
        markets: Sequence[Any] | None = None,
        cov: ArrayLike | None = None,
    ) -> None:
        if not callable(moments) or not (among is None or callable(among)):
            raise InputError("A survey's moments and among must be functions of the answers.")
        if not hasattr(observed, "items") or not len(observed):
            raise InputError('observed gives each moment by name, as in {"age": 41.5}.')
        self.moments, self.among, self.observed = moments, among, dict(observed.items())
        if not np.isfinite(as_array(list(self.observed.values()), "observed")).all():
            raise InputError("A survey's observed values must be finite.")
        self.observations = float(as_array(observations, "observations"))
        if not 0 < self.observations < np.inf:
            raise InputError(f"observations must be a positive number, not {observations!r}.")
        self.markets = None if markets is None else list(np.atleast_1d(np.array(markets, object)))
        if isinstance(cov, pd.DataFrame):
            cov = _in_order(cov, list(self.observed))
        self.cov = None if cov is None else np.atleast_2d(np.asarray(as_array(cov, "cov"), float))
        if self.cov is not None and self.cov.shape != (len(self.observed),) * 2:
            raise InputError("cov needs a row and a column for each of the observed moments.")


def _in_order(cov: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """A frame is read by its labels if they are the moments' names, and else by position."""
    for axis, labels in enumerate(cov.axes):
        if labels.is_unique and set(labels) == set(names):
            cov = cov.reindex(names, axis=axis)
        elif not labels.equals(pd.RangeIndex(len(labels))):
            warn(
                f"The labels of a survey's cov are not its moments, {names}, so it is read in that "
                "order. Use those labels, or pass cov.to_numpy()."
            )
    return cov
