"""Demand inversions as a careful user would write them: vectorised, with analytic Jacobians."""

import numpy as np
from scipy import linalg, optimize, special


def density(x):
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


def from_links(links):
    np.fill_diagonal(links, 0)
    return np.diag(links.sum(0)) - links


class ByNewton:
    """A subclass gives `shares(delta, x, theta, slopes)`, with the Jacobian if `slopes`."""

    def start(self, x, target, theta):
        return np.log(target / target[0]) / 2

    def step(self, shares, slopes, target):
        return linalg.solve(slopes[1:, 1:], (shares * np.log(target / shares))[1:])

    def root(self, x, target, theta):
        delta = self.start(x, target, theta)
        shares, slopes = self.shares(delta, x, theta, True)
        for _ in range(200):
            if np.abs(shares / target - 1).max() <= 1e-9:
                return delta, slopes
            step = np.append(0, self.step(shares, slopes, target))
            for _ in range(40):
                trial = self.shares(delta + step, x, theta, True)
                if self.accepts(trial[0], shares, target):
                    break
                step /= 2
            delta, (shares, slopes) = delta + step, trial
        raise RuntimeError("Newton's method by hand has not converged.")

    def accepts(self, trial, shares, target):
        return np.all(trial > np.minimum(shares, target) / 4)

    def solve(self, x, target, theta):
        """The deltas, and their derivative by the implicit function theorem."""
        delta, slopes = self.root(x, target, theta)
        up, down = (self.shares(delta, x, theta + h, False) for h in (1e-7, -1e-7))
        return delta, np.append(0, -linalg.solve(slopes[1:, 1:], (up - down)[1:] / 2e-7))

    def miss(self, x, target, delta, theta):
        return np.abs(self.shares(delta, x, theta, False) / target - 1).max()


class Draws(ByNewton):
    def __init__(self, incomes):
        self.incomes = incomes[:, None]

    def root(self, x, target, theta):
        self.money = 5 * np.log1p(-x[:, 0] / self.incomes)
        return super().root(x, target, theta)

    def miss(self, x, target, delta, theta):
        self.money = 5 * np.log1p(-x[:, 0] / self.incomes)
        return super().miss(x, target, delta, theta)

    def shares(self, delta, x, theta, slopes):
        scale = (self.incomes / 7) ** theta
        odds = np.exp(delta * scale + self.money)
        choices = odds / odds.sum(1, keepdims=True)
        if not slopes:
            return choices.mean(0)
        return choices.mean(0), from_links(choices.T @ (choices * scale) / len(choices))


class Characteristics(ByNewton):
    """Damped Newton from a Voronoi start, with the envelopes of all the nodes built together."""

    def __init__(self, nodes, weights):
        self.nodes, self.weights = nodes, weights

    def start(self, x, target, theta):
        x = x * [1, theta, 1]
        delta = -1.5 * ((x - x.mean(0)) ** 2).sum(1)
        return delta - delta[0]

    def step(self, shares, slopes, target):
        return linalg.solve(slopes[1:, 1:], (target - shares)[1:])

    def accepts(self, trial, shares, target):
        """Without a fall in the error, steps can cycle between kinks."""
        is_nearer = np.linalg.norm(trial - target) < np.linalg.norm(shares - target)
        return is_nearer and super().accepts(trial, shares, target)

    def shares(self, delta, x, theta, slopes):
        order, size, nodes = np.argsort(x[:, 0]), len(x), np.arange(len(self.nodes))
        slope, heights = x[order, 0], (delta[:, None] + x[:, 1:] * [theta, 1] @ self.nodes.T)[order]
        starts, beneath = np.full(heights.shape, -np.inf), np.zeros(heights.shape, int)
        shown = np.ones(heights.shape, bool)
        for good in range(1, size):
            at, rival = nodes, np.full(len(nodes), good - 1)
            while len(at):
                crossing = (heights[rival, at] - heights[good, at]) / (slope[good] - slope[rival])
                starts[good, at], beneath[good, at] = crossing, rival
                hidden = crossing <= starts[rival, at]
                at, rival = at[hidden], rival[hidden]
                shown[rival, at] = False
                rival = beneath[rival, at]
        good, at = np.nonzero(shown[1:])
        good, rival, start = good + 1, beneath[good + 1, at], starts[good + 1, at]
        above = self.weights[at] * special.ndtr(-start)
        shares = np.bincount(good, above, size) - np.bincount(rival, above, size)
        shares[0] += 1
        place = np.argsort(order)
        if not slopes:
            return shares[place]
        flows = self.weights[at] * density(start) / (slope[good] - slope[rival])
        links = np.bincount(good * size + rival, flows, size**2).reshape(size, size)
        return shares[place], from_links((links + links.T)[place][:, place])


class Factors(ByNewton):
    """Given the factors, the trapezoid rule over the level of the best utility."""

    def __init__(self, nodes, weights):
        self.nodes, self.weights = nodes, weights

    def shares(self, delta, x, theta, slopes, count=None):
        count = count or (28 if len(delta) <= 10 else 44)  # the fewest that are accurate enough
        means = delta + self.nodes @ (theta * x[:, :2]).T
        offsets = np.linspace(-5.5, 5.5, count)
        centre = special.logsumexp(2 * means, axis=1) / 2
        scores = (centre[:, None] + offsets)[..., None] - means[:, None]
        below = special.ndtr(scores)
        heights = (self.weights[:, None] * below.prod(2)).ravel() * (offsets[1] - offsets[0])
        hazards = (density(scores) / below).reshape(-1, len(delta))
        shares = heights @ hazards
        shares /= shares.sum()
        return (shares, from_links((heights[:, None] * hazards).T @ hazards)) if slopes else shares

    def miss(self, x, target, delta, theta):
        return np.abs(self.shares(delta, x, theta, False, 100) / target - 1).max()


class GHK(ByNewton):
    """All the goods' recursions at once, and the Jacobian by a backward pass through them."""

    def __init__(self, rule):
        self.rule = rule

    def shares(self, delta, x, theta, slopes):
        size = len(delta)
        draws = special.ndtr(self.rule.nodes(size - 2)[0].T)
        others = np.arange(size - 1) + (np.arange(size - 1) >= np.arange(size)[:, None])
        contrasts = np.eye(size)[others] - np.eye(size)[:, None]
        roots = np.linalg.cholesky(contrasts @ (theta * x @ x.T + np.eye(size)) @ contrasts.mT)
        shape = size, size - 1, draws.shape[1]
        margins, (shocks, scores, steps) = -contrasts @ delta, np.zeros((3, *shape))
        for k in range(size - 1):
            earlier = (roots[:, k : k + 1, :k] @ shocks[:, :k])[:, 0]
            scores[:, k] = (margins[:, k, None] - earlier) / roots[:, k, k, None]
            steps[:, k] = special.ndtr(scores[:, k])
            if k < size - 2:
                shocks[:, k] = special.ndtri(draws[k] * steps[:, k])
        chance = steps.prod(1)
        shares, total = chance.mean(1), chance.mean(1).sum()
        if not slopes:
            return shares / total
        back = np.zeros(shape)
        for k in reversed(range(size - 1)):
            by_step = chance / steps[:, k]
            if k < size - 2:
                later = (roots[:, None, k + 1 :, k] @ back[:, k + 1 :])[:, 0]
                by_step -= later * draws[k] / density(shocks[:, k])
            back[:, k] = by_step * density(scores[:, k]) / roots[:, k, k, None]
        jacobian = -(back.mean(2)[:, None] @ contrasts)[:, 0]
        return shares / total, (jacobian - np.outer(shares / total, jacobian.sum(0))) / total


class Independent(ByNewton):
    """The trapezoid rule over levels of utility, with the shocks found by Newton's method."""

    def __init__(self, utility):
        self.utility = utility

    def shares(self, delta, x, theta, slopes, count=48):
        x = x[:, 0]
        low, high = (self.utility(delta, end, x, theta, np).max() for end in (-5.5, 6.5))
        levels = np.linspace(low, high, count)[:, None]
        shocks, step = levels - delta - theta, 1
        while np.abs(step).max() > 1e-12:
            bend = theta * np.exp((delta + x * shocks) / 4)
            step = (delta + shocks + bend - levels) / (1 + bend * x / 4)
            shocks -= step
        below = special.ndtr(shocks)
        heights = below.prod(1) * (levels[1] - levels[0])
        hazards = density(shocks) / below / (1 + bend * x / 4)
        shares = heights @ hazards
        shares /= shares.sum()
        if not slopes:
            return shares
        return shares, from_links((heights[:, None] * hazards).T @ (hazards * (1 + bend / 4)))

    def miss(self, x, target, delta, theta):
        return np.abs(self.shares(delta, x, theta, False, 400) / target - 1).max()


class Shared:
    """The shares fix where neighbours cross, so each delta is one scalar root."""

    def __init__(self, utility):
        self.utility = utility

    def _neighbours(self, x, target):
        order = np.argsort(-x[:, 0])  # the boldest take the largest bet, and the safest is good 0
        cuts = np.cumsum(target[order])[:-1]
        return list(zip(order[:-1].tolist(), order[1:].tolist(), (0.5 + 3 * cuts).tolist()))[::-1]

    def _chain(self, x, target, theta):
        delta, sizes = [0.0] * len(x), x[:, 0].tolist()
        for good, known, cut in self._neighbours(x, target):
            level = self.utility(delta[known], theta * cut, sizes[known], np)
            delta[good] = optimize.brentq(
                lambda d, size=sizes[good], at=theta * cut, level=level: (
                    self.utility(d, at, size, np) - level
                ),
                delta[known] - 0.5,
                delta[known] + 0.5,
                xtol=1e-15,
            )
        return np.array(delta)

    def solve(self, x, target, theta):
        up, down = (self._chain(x, target, theta + h) for h in (1e-6, -1e-6))
        return (up + down) / 2, (up - down) / 2e-6

    def miss(self, x, target, delta, theta):
        return np.abs(delta - self._chain(x, target, theta)).max()
