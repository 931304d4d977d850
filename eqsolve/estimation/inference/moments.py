"""Moment conditions as labelled tables, and the sensitivity of the estimates to them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float


class Moments(NamedTuple):
    """The moments of a fit with N observations, at the estimate. Its objective is N ḡᵀWḡ.

    Attributes:
        values: The sample moments ḡ, which are means over the observations.
        jacobian: Their derivatives G, as moments × parameters.
        weights: The weighting matrix W of the last step.
        covariance: The covariance S of √N ḡ, for the fit's kind of errors.
    """

    values: pd.Series
    jacobian: pd.DataFrame
    weights: pd.DataFrame
    covariance: pd.DataFrame


class Conditions(NamedTuple):
    """The arrays behind `Moments`. W is held as a root R, with W = RᵀR, which keeps more digits."""

    values: Float[np.ndarray, "M"]
    jacobian: Float[np.ndarray, "M K"]
    root: Float[np.ndarray, "M M"]
    covariance: Float[np.ndarray, "M M"]
    names: Sequence[str]  # of the moments
    labels: Sequence[str]  # of the parameters

    def tables(self) -> Moments:
        names = pd.Index(self.names)
        return Moments(
            pd.Series(self.values, names, name="moment"),
            pd.DataFrame(self.jacobian, names, pd.Index(self.labels)),
            pd.DataFrame(self.root.T @ self.root, names, names),
            pd.DataFrame(self.covariance, names, names),
        )

    def sensitivity(
        self, held: Bool[np.ndarray, "K"], unknown: Bool[np.ndarray, "K"]
    ) -> pd.DataFrame:
        """Λ = −(GᵀWG)⁻¹GᵀW, as parameters × moments (Andrews, Gentzkow and Shapiro 2017).

        If the moments have the small mean η at the truth, and not zero, the estimate is biased by
        Λη. A parameter that is `held` does not move, and one that is `unknown` gets NaN.
        """
        free = ~held & ~unknown
        weighted = self.root @ self.jacobian[:, free]
        lengths = np.linalg.norm(weighted, axis=0)
        lengths = np.where(lengths > 0, lengths, 1)
        found = np.zeros(self.jacobian.shape[::-1])
        found[free] = -np.linalg.pinv(weighted / lengths, rtol=1e-14) @ self.root / lengths[:, None]
        found[unknown] = np.nan
        return pd.DataFrame(found, pd.Index(self.labels), pd.Index(self.names))
