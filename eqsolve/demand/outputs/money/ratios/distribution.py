"""The distribution of the ratio in a population, and the method that suits it."""

import numpy as np

from eqsolve.demand.outputs.money.ratios import finite, lines, means
from eqsolve.demand.outputs.money.ratios.kinds import COPIES, Kinds, Numbers, Points, Summary, drawn
from eqsolve.runtime.errors import InputError

_POINTS = 2**11  # in each copy of the sample


class Distribution:
    """That of the ratios of some kinds of consumer, who are given as points at ν = 0.

    Attributes:
        sample: Consumers who stand for the population. If their ratios do not depend on normal
            tastes, they are the population itself.
        ratios: Those of the sample.
    """

    def __init__(self, kinds: Kinds, points: Points) -> None:
        self._kinds, self._points = kinds, points
        self._basis = self._directions()
        self.sample = drawn(points, self._basis, _POINTS) if len(self._basis) else points
        self.ratios = kinds.ratios(self.sample)
        if np.isnan(self.ratios).any():
            share = self.sample.weights @ np.isnan(self.ratios)
            raise InputError(
                f"The ratio is undefined for {100 * share:.2g}% of people: their utility is not a "
                "number, or responds to neither the trait nor the price. Define it for all tastes."
            )

    def _directions(self) -> np.ndarray:
        """Orthonormal rows that span the directions of ν on which the ratio depends.

        They span its gradients at some random consumers (Constantine, Dow and Wang 2014). The ratio
        of two lognormal coefficients, for example, has one direction.
        """
        kinds, count = self._kinds, self._kinds.nodes.dimensions
        if not (count and kinds.nodes.are_normal):
            return np.zeros((0, count))
        some = np.resize(self._points.kinds, max(len(self._points.kinds), 1024))
        tastes = 1.5 * np.random.default_rng(0).normal(size=(len(some), count))
        (gains, money), slopes = kinds.values(some, tastes), kinds.gradients(some, tastes)
        with np.errstate(all="ignore"):
            rises = money[:, None] * slopes[0] - gains[:, None] * slopes[1]
            sizes = np.abs(gains * money) + np.abs(rises).max(1)
            rises = np.nan_to_num(rises / sizes[:, None], posinf=0, neginf=0)
        _, spreads, axes = np.linalg.svd(rises, full_matrices=False)
        basis = axes[spreads > 1e-10 * np.sqrt(len(some))]
        # A ratio that moves by steps has no gradient to show it.
        whole, projected = (
            kinds.ratios(Points(some, own, gains)) for own in (tastes, tastes @ basis.T @ basis)
        )
        scale = np.median(np.abs(np.nan_to_num(whole, posinf=0, neginf=0)))
        return basis if np.allclose(projected, whole, 1e-6, 1e-8 * scale) else np.eye(count)

    @property
    def is_one_number(self) -> bool:
        return not finite.groups_of(self.ratios).any()

    @property
    def has_pole(self) -> bool:
        """Whether the marginal utility of the price is zero for some, or passes through zero."""
        return bool(np.isinf(self.ratios).any()) or means.has_pole(self._kinds, self._points)

    def mean(self) -> Summary | None:
        """None if finer rules of integration do not settle on a value."""
        if len(self._basis):
            return means.mean(self._kinds, self._points, self._basis)
        return finite.mean(self._kinds, self.sample, self.ratios)

    def quantile(self, level: float) -> Summary:
        """Along lines if the ratio is continuous; otherwise that of the sample."""
        if len(self._basis) and (found := self._along_lines(level)) is not None:
            return found
        found = finite.quantile(self._kinds, self.sample, self.ratios, level)
        if not len(self._basis):
            return found
        return found._replace(error=self._error(self.ratios <= found.value))

    def _along_lines(self, level: float) -> Summary | None:
        sample, ratios = self.sample, self.ratios
        margin = min(0.01, level / 2, (1 - level) / 2)
        levels = level + margin * np.array([-1, 0, 1])
        low, guess, high = np.quantile(
            ratios, levels, weights=sample.weights, method="inverted_cdf"
        )
        # A kind that has one ratio for a range of tastes has no density to integrate.
        pairs = np.column_stack([sample.kinds, finite.groups_of(ratios)])
        is_near = (low <= ratios) & (ratios <= high)
        has_atoms = len(np.unique(pairs[is_near], axis=0)) < is_near.sum()
        if has_atoms or not np.isfinite([low, high]).all():
            return None
        high = high if high > low else low + 1e-3 * (abs(low) or 1)
        is_exact = len(self._basis) == 1
        through = self._points if is_exact else sample
        own = lines.lines_through(self._kinds, through, self._basis, guess)
        if (found := lines.quantile(self._kinds, own, through.weights, level, (low, high))) is None:
            return None
        # Two roots within one step of the grid go unseen, and the sample would show it.
        counted = sample.weights @ (ratios <= found[0].value)
        noise = np.sqrt(level * (1 - level) * sample.weights @ sample.weights)
        if abs(counted - level) > 3 * noise + 2 * sample.weights.max():
            return None
        return found[0] if is_exact else found[0]._replace(error=self._error(found[1]))

    def _error(self, below: Numbers) -> float:
        """The standard error of a mean over the sample, from the spread of its copies."""
        shares = COPIES * (self.sample.weights * below).reshape(COPIES, -1).sum(1)
        return float(shares.std(ddof=1) / np.sqrt(COPIES))
