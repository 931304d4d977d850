"""People's own ratios, and their probabilities given their past choices, in plain NumPy."""

import dataclasses

import numpy as np
import scipy.optimize
import scipy.special

from tests.trials.demand import reference_model as ref
from tests.trials.demand import reference_outputs as out


def conditional_probabilities(sample, params, new):
    """Occasions × slots, for a world that has the fitted people."""
    chances = ref.logit(sample.model, params, new, out.delta(sample, params, new))[0]
    return (out.posterior(sample, params)[new.person][:, :, None] * chances).sum(1)


def own_ratios(sample, params, name, node=None):
    """By occasion, consumer and open good, the ratio and its weight; perhaps at one `node`."""
    world = sample.world
    if node is not None:
        nodes = {"nodes0": node + 0 * world.consumers["nodes0"]}
        world = dataclasses.replace(world, consumers=world.consumers | nodes)
    gains, money = (ref.marginal_utility(sample.model, params, world, n) for n in (name, "prices"))
    weights, goods = ref.weights_of(params, world), np.bincount(world.person, world.open.sum(1))
    weights = weights / weights.sum(1, keepdims=True)
    weights = weights * (world.sampling / np.maximum(goods, 1)[world.person])[:, None]
    weights = weights[:, :, None] * world.open[:, None, :]
    is_kept = weights > 0
    gains, money = (np.broadcast_to(own, weights.shape)[is_kept] for own in (gains, money))
    return -gains / money, weights[is_kept] / weights.sum()


def listed_summary(sample, params, name, level):
    """The mean and a quantile among the world's own consumers."""
    ratios, weights = own_ratios(sample, params, name)
    order = np.argsort(ratios)
    below = np.cumsum(weights[order])
    return np.array([weights @ ratios, ratios[order][np.searchsorted(below, level - 1e-12)]])


def depends_on_the_node(sample, params, name):
    return not np.allclose(*(own_ratios(sample, params, name, z)[0] for z in (0, 1)), 1e-9, 0)


def normal_summary(sample, params, name, level):
    """The same under a standard normal taste. In the trials a ratio is normal or lognormal."""
    (low, weights), (middle, _), (high, _) = (
        own_ratios(sample, params, name, z) for z in (-1, 0, 1)
    )
    is_normal = np.allclose(high - middle, middle - low, 1e-7, 0)
    spread = np.abs(high - middle if is_normal else np.log(high / middle))

    def excess(q):
        if is_normal:
            return weights @ scipy.special.ndtr((q - middle) / spread) - level
        scores = np.sign(middle) * np.log(np.maximum(q / middle, 1e-300)) / spread
        return weights @ scipy.special.ndtr(scores) - level

    mean = weights @ (middle if is_normal else middle * np.exp(spread**2 / 2))
    return np.array([mean, scipy.optimize.brentq(excess, -100, 100, xtol=1e-14)])
