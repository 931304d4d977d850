"""The mean and the quantiles of the ratios of a finite list of consumers."""

import numpy as np

from eqsolve.demand.outputs.money.ratios.kinds import Kinds, Numbers, Points, Summary

FEW = 20  # distinct values; more than these are taken for a sample of a continuous distribution


def groups_of(values: Numbers) -> np.ndarray:
    """The rank of each value among the distinct ones. Rounding does not make values distinct."""
    order, ranks = np.argsort(values), np.zeros(len(values), int)
    ranks[order[1:]] = np.cumsum(~np.isclose(values[order[1:]], values[order[:-1]], 1e-11, 0))
    return ranks


def mean(kinds: Kinds, points: Points, ratios: Numbers) -> Summary:
    value = points.weights @ ratios
    on_weights = points.weights * (ratios - value)
    return Summary(value, kinds.slopes_through_ratios(points, points.weights, on_weights))


def quantile(kinds: Kinds, points: Points, ratios: Numbers, level: float) -> Summary:
    """The least ratio Q(τ) that a share τ of the consumers do not exceed.

    If a sizeable group has that ratio, as a latent class does, the slopes are the group's. In a
    long list, the slopes of the one consumer who happens to be at the quantile are noise. They are
    then those of the kernel quantile ∫ Q(u) k((u − τ) / h) du / h (Parzen 1979), with
    Epanechnikov's k, and a width h that shrinks as the fifth root of the length of the list.
    """
    groups, weights = groups_of(ratios), points.weights
    masses, values = np.bincount(groups, weights), np.zeros(groups.max() + 1)
    values[groups], below = ratios, np.cumsum(masses)
    at = min(int(np.searchsorted(below, level - 1e-12)), len(masses) - 1)
    if not np.isfinite(values[at]):
        return Summary(values[at], np.zeros(kinds.shape))
    width = min(0.6 * (masses @ masses) ** 0.2, 0.75 * level, 0.75 * (1 - level))
    if len(masses) <= FEW or masses[at] >= width:

        def share_up_to(group: int) -> Summary:
            on_weights = weights * ((groups <= group) - below[group])
            slopes = kinds.slopes_through_ratios(points, 0 * weights, on_weights)
            return Summary(below[group], slopes)

        edges = [share_up_to(own) for own in (at - 1, at) if 0 <= own < len(masses) - 1]
        on_ratios = (groups == at) * weights / masses[at]
        slopes = kinds.slopes_through_ratios(points, on_ratios, 0 * weights)
        return Summary(values[at], slopes, edges=edges)
    u = np.clip((np.append(0, below) - level) / width, -1, 1)
    on_values, kernel = np.diff(0.75 * u - 0.25 * u**3), 0.75 * (1 - u[1:] ** 2) / width
    on_below = -kernel * np.where(kernel > 0, np.diff(values, append=values[-1]), 0)
    on_masses = np.cumsum(on_below[::-1])[::-1] - on_below @ below
    on_ratios, on_weights = (on_values / masses)[groups] * weights, on_masses[groups] * weights
    return Summary(values[at], kinds.slopes_through_ratios(points, on_ratios, on_weights))
