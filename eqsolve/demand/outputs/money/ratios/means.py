"""The mean of the ratio r = −g / m, and whether it exists.

If m has a positive density at zero, and g does not vanish there too, then E|r| is infinite (Daly,
Hess and Train 2012). That is so for every normal coefficient on the price, however small its
spread. A rule of integration gives a number all the same, so the zero of m is sought directly.
"""

import functools
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from eqsolve.demand.maps.quadrature import GaussHermite, Lattice, Rule, Trapezoid
from eqsolve.demand.outputs.money.ratios import finite
from eqsolve.demand.outputs.money.ratios.kinds import COPIES, Kinds, Numbers, Points, Summary, drawn
from eqsolve.demand.outputs.money.ratios.lines import Lines
from eqsolve.runtime.memory import require_memory

_MOST_KINDS = 128  # that are searched for a zero of m, or that each get a large rule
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
    ends = np.array([k, k + 1])
    roots = lines.roots(kinds, np.array([0.0, 1.0]), line, grid[ends], table[1, line, ends])
    sizes = np.abs(table[:, line, ends]).max(1)
    vanishes = np.abs(kinds.values(*lines.at(line, roots))) <= 1e-9 * sizes
    return bool((vanishes[1] & ~vanishes[0]).any())


def mean(kinds: Kinds, points: Points, basis: np.ndarray) -> Summary | None:
    """By ever finer rules over the span of `basis`, until two agree; None if none do.

    Gauss–Hermite rules suit a smooth ratio, and follow a heavy tail outwards. Trapezoids suit one
    with kinks or jumps, but stop at ν = ±8, and so count only if the tails add next to nothing.
    Product rules are too large in many dimensions, or in three for many kinds of consumer.
    """
    rank, count = len(basis), len(points.kinds)

    def settled(rules: Sequence[Rule], tolerance: float) -> tuple[Points, Numbers] | None:
        finer = [
            (count * rule.count(rank), functools.partial(_at_nodes, points, basis, rule))
            for rule in rules
        ]
        return _settled(kinds, finer, tolerance)

    if rank >= 3 and count > _MOST_KINDS:
        sizes = [max(4**k, 4 ** (k - 7) * count) for k in range(7, 11)]
        finer = [(COPIES * n, functools.partial(drawn, points, basis, n)) for n in sizes]
        found = _settled(kinds, finer, 1e-3)
    elif rank > 3:
        found = settled([Lattice(4**k) for k in range(5, 9)], 1e-3)
    elif not (found := settled([GaussHermite(6 * 2**k) for k in range(5 + (rank < 3))], 1e-6)):
        sizes = {1: [512, 2048, 8192, 32768], 2: [64, 128, 256, 512], 3: [24, 48, 96]}[rank]
        if found := settled(list(map(Trapezoid, sizes)), 1e-3):
            parts = found[0].weights * np.abs(found[1])
            is_far = (np.abs(found[0].tastes @ basis.T) > 6).any(1)
            found = found if parts @ is_far <= 1e-3 * parts.sum() else None
    return None if found is None else finite.mean(kinds, *found)


def _at_nodes(points: Points, basis: np.ndarray, rule: Rule) -> Points:
    nodes, weights = rule.nodes(len(basis))
    return Points(
        points.kinds.repeat(len(weights)),
        np.tile(nodes @ basis, (len(points.kinds), 1)),
        np.outer(points.weights, weights).ravel(),
    )


def _settled(
    kinds: Kinds, finer: Iterable[tuple[int, Callable[[], Points]]], tolerance: float
) -> tuple[Points, Numbers] | None:
    """The points and ratios of a rule whose mean is within `tolerance` · E|r| of the last one's.

    `finer` has each rule's number of points, and a function that makes them. While rules are
    cheap, finer ones are tried until two agree to 1e-8.
    """
    best, gap, before = None, np.inf, np.inf
    for count, make in finer:
        if gap <= (1e-8 if count <= _CHEAP else tolerance):
            break
        numbers = float(count) * (12 + kinds.nodes.dimensions)
        require_memory(numbers, "The mean of people's own ratios", "Use fewer agents.")
        if not np.isfinite(ratios := kinds.ratios(points := make())).all():
            break
        value = points.weights @ ratios
        gap = abs(value - before) / (points.weights @ np.abs(ratios) or np.nan)
        best, before = (points, ratios), value
    return best if gap <= tolerance else None
