"""The mean of the ratio r = −g / m, and whether it exists.

If m has a positive density at zero, and g does not vanish there too, then E|r| is infinite (Daly,
Hess and Train 2012). That is so for every normal coefficient on the price, however small its
spread. A rule of integration gives a number all the same, so the zero of m is sought directly.
"""

from collections.abc import Sequence

import numpy as np

from eqsolve.demand.maps.quadrature import GaussHermite, Lattice, Rule, Trapezoid
from eqsolve.demand.outputs.money.ratios import finite
from eqsolve.demand.outputs.money.ratios.kinds import Kinds, Numbers, Points, Summary
from eqsolve.demand.outputs.money.ratios.lines import Lines
from eqsolve.runtime.memory import require_memory

_MOST_KINDS = 128  # whose tastes are searched for a zero of m
_CHEAP = 2**19  # evaluations of the utility
_RADII = np.append(np.arange(8) + 0.37, 10 * 4.0 ** np.arange(28))


def has_pole(kinds: Kinds, points: Points) -> bool:
    """Whether m passes through zero while g does not, as tastes vary or from kind to kind."""
    money = kinds.values(points.kinds, points.tastes)[1]
    for group in np.unique(kinds.classes[points.kinds]):
        own = money[kinds.classes[points.kinds] == group]
        if own.min() < 0 < own.max() and finite.groups_of(own).max() >= finite.FEW:
            return True
    if not (count := kinds.nodes.dimensions):
        return False
    evenly = np.linspace(0, len(money) - 1, min(len(money), _MOST_KINDS)).astype(int)
    some = points.kinds[np.argsort(money)[evenly]]
    steepest = kinds.gradients(some, kinds.everyone.tastes[some])[1]
    steepest = steepest / np.maximum(np.abs(steepest).max(1, keepdims=True), 1e-300)
    directions = np.vstack([steepest, np.eye(count).repeat(len(some), 0)])
    lines = Lines(np.tile(some, count + 1), np.zeros_like(directions), directions)
    grid = np.append(-_RADII[::-1], _RADII)
    table = lines.tabulated(kinds, grid)
    signs = np.sign(table[1]) * np.isfinite(table).all(0)
    line, k = np.nonzero(signs[:, 1:] * signs[:, :-1] == -1)
    roots = lines.roots(kinds, np.array([0.0, 1.0]), line, grid[k], grid[k + 1])
    ends = np.maximum(np.abs(table[:, line, k]), np.abs(table[:, line, k + 1]))
    vanishes = np.abs(kinds.values(*lines.at(line, roots))) <= 1e-9 * ends
    return bool((vanishes[1] & ~vanishes[0]).any())


def mean(kinds: Kinds, points: Points, basis: np.ndarray) -> Summary | None:
    """By ever finer rules over the span of `basis`, until two agree; None if none do.

    Gauss–Hermite rules suit a smooth ratio, and follow a heavy tail outwards. Trapezoids suit one
    with kinks or jumps, but stop at ν = ±8, and so count only if the tails add next to nothing.
    """
    if (rank := len(basis)) > 3:
        found = _settled(kinds, points, basis, [Lattice(4**k) for k in range(5, 9)], 1e-3)
        return None if found is None else finite.mean(kinds, *found)
    rules: list[Rule] = [GaussHermite(6 * 2**k) for k in range(6 if rank < 3 else 5)]
    if (found := _settled(kinds, points, basis, rules, 1e-6)) is not None:
        return finite.mean(kinds, *found)
    sizes = {1: (512, 2048, 8192, 32768), 2: (64, 128, 256, 512), 3: (24, 48, 96)}[rank]
    if (found := _settled(kinds, points, basis, list(map(Trapezoid, sizes)), 1e-3)) is None:
        return None
    parts, is_far = found[0].weights * np.abs(found[1]), np.abs(found[0].tastes @ basis.T) > 6
    return finite.mean(kinds, *found) if parts @ is_far.any(1) <= 1e-3 * parts.sum() else None


def _settled(
    kinds: Kinds, points: Points, basis: np.ndarray, rules: Sequence[Rule], tolerance: float
) -> tuple[Points, Numbers] | None:
    """The nodes and ratios of a rule whose mean is within `tolerance` · E|r| of the previous one's.

    While rules are cheap, finer ones are tried until two agree to 1e-8.
    """
    best, gap, before = None, np.inf, np.inf
    for rule in rules:
        count = len(points.kinds) * rule.count(len(basis))
        if gap <= (1e-8 if count <= _CHEAP else tolerance):
            break
        what = f"The mean ratio of {len(points.kinds):,} kinds of consumer"
        require_memory(float(count) * (12 + kinds.nodes.dimensions), what, "Use fewer agents.")
        nodes, weights = rule.nodes(len(basis))
        each = Points(
            points.kinds.repeat(len(weights)),
            np.tile(nodes @ basis, (len(points.kinds), 1)),
            np.outer(points.weights, weights).ravel(),
        )
        if not np.isfinite(ratios := kinds.ratios(each)).all():
            break
        value = each.weights @ ratios
        gap = abs(value - before) / (each.weights @ np.abs(ratios) or np.nan)
        best, before = (each, ratios), value
    return best if gap <= tolerance else None
