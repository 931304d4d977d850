"""The mean compensating variation of a logit, where money is the same fall in every price.

With h the larger of each good's old utility and its new one once t is taken, the variation exceeds
t when a good whose new utility is the larger is chosen from h (Dagsvik and Karlström 2005).
"""

import numpy as np
from scipy.special import softmax

from tests.trials.demand import reference_model as ref
from tests.trials.demand import reference_outputs as out

POINTS, WEIGHTS = np.polynomial.legendre.leggauss(24)


def utilities(sample, params, world):
    """A function of the sums taken, for a `build` that reads the prices and a mean that does not.

    The outside good comes last. A good that is absent or cannot be afforded has -inf.
    """
    columns, last = world.columns, ((0, 0), (0, 0), (0, 1))
    delta = np.pad(out.delta(sample, params, world)[world.market][:, None], last)
    prices, is_open = np.pad(columns["prices"], last), np.pad(world.open[:, None], last, "maximum")

    def at(taken):
        with np.errstate(invalid="ignore", divide="ignore"):
            found = delta + sample.model.own(params, columns | {"prices": prices + taken})
        return np.where(is_open & ~np.isnan(found), found, -np.inf)

    return at


def compensating_variation(sample, params, new, old):
    """By market and consumer."""
    before, after = utilities(sample, params, old)(0.0), utilities(sample, params, new)
    far = 100.0
    low, high = np.full(before.shape, -far), np.full(before.shape, far)
    for _ in range(56):  # for the sum at which each good stops being better than it was
        middle = (low + high) / 2
        is_better = after(middle) > before
        low, high = np.where(is_better, middle, low), np.where(is_better, high, middle)
    edges = np.sort(np.pad(np.where(low == -far, 0, low), ((0, 0), (0, 0), (0, 1))))

    def gap(taken):
        """Pr(variation > t), less one for t < 0."""
        now = after(taken)
        chances = softmax(np.maximum(before, now), -1)
        return np.where(taken >= 0, chances * (now > before), -chances * (now <= before)).sum(-1)

    parts, total = (1 + POINTS[:, None, None, None]) / 2, 0.0
    for k in range(edges.shape[2] - 1):
        start, width = edges[..., k, None], np.diff(edges)[..., k, None]
        total += np.tensordot(WEIGHTS / 2, gap(start + width * parts), 1) * width[..., 0]
    tail = gap(edges[..., :1] - 4 * parts / (1 - parts)) * 4 / (1 - parts[..., 0]) ** 2
    return total + np.tensordot(WEIGHTS / 2, tail, 1)


def by_market(sample, params, new, old):
    return (ref.weights_of(params, new) * compensating_variation(sample, params, new, old)).sum(1)
