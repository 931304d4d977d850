"""The table of a user's `statistic` of a result's columns."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eqsolve.estimation.inference.statistic import columns_of, linearized
from eqsolve.runtime.errors import listing, warn

Gradients = dict[str, np.ndarray]  # by column: the statistic's S numbers × the result's rows


class Asked(NamedTuple):
    """The arguments `interval=` and `statistic=` of a fit's method."""

    level: float | None
    statistic: Callable[[Any], Any] | None

    @property
    def by_row(self) -> float | None:
        """The level of the intervals that the result's own rows get, if they get any."""
        return self.level if self.statistic is None else None

    def table(
        self,
        result: pd.DataFrame,
        estimated: Sequence[str],
        variances: Callable[[Gradients], np.ndarray],
    ) -> pd.DataFrame:
        """The statistic of a result, whose `variances` follow from its gradients in the columns."""
        columns = {name: result[name].to_numpy(float) for name in estimated}
        found = linearized(self.statistic, columns, lambda moved: columns_of(result, moved))
        if self.level is None:
            return found.table(None, None)
        # If a finite statistic has any gradient in a blank row, that is only 0 times NaN.
        gradients = {
            n: np.where(np.isfinite(own), found.gradients[n], 0) for n, own in columns.items()
        }
        is_constant = ~np.any([own.any(1) for own in gradients.values()], 0)
        is_constant &= np.isfinite(found.values.to_numpy())
        if not is_constant.all():  # a whole number among others, such as a count, is likely meant
            is_constant &= (found.values != found.values.round()).to_numpy()
        if is_constant.any():
            which = "" if is_constant.all() else f" in {listing(found.values.index[is_constant])}"
            warn(
                f"The statistic does not depend on anything that was estimated{which}, so its "
                f"standard error is zero. It must be a smooth function of its argument's "
                f"{listing(map(repr, estimated), 12)}; other tables are taken as fixed numbers."
            )
        return found.table(variances(gradients), self.level)
