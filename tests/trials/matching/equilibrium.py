"""A reference for matching equilibria, in NumPy alone, with one row for each kind of household.

A table of `cells` has whole numbers in `market`, `x` and `y`, where -1 is a single's partner, and
the columns `count` and any covariates. Parameters come in batches, one vector to a row, and may be
complex, so that a complex step gives their derivatives.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd


@dataclasses.dataclass(frozen=True)
class Model:
    """`utilities(params, column)` gives alpha and gamma, from a dict by label and a column reader.

    `frontier` is "NTU", "LTU" (TU has a `weight` of one half), "ETU" or "halfway", the mean of the
    distances of TU and ETU. `rule` is ("Balanced", K), ("Mean", K) or ("Pin", K, index).
    """

    labels: tuple[str, ...]
    utilities: Callable
    frontier: str = "LTU"
    weight: float = 0.5
    rule: tuple = ("Balanced", 0.0)
    singles: bool = False
    by_person: bool = False
    transfer_is: str | None = None

    def scales(self, params):
        return params.get("scale:x", 1.0), params.get("scale:y", 1.0)

    def log_mass(self, params, alpha, gamma, a, b):
        if self.frontier == "NTU":
            return alpha + gamma + a + b
        if self.frontier == "LTU":
            (x, y), w = self.scales(params), self.weight
            return (w * (x * a + alpha) + (1 - w) * (y * b + gamma)) / (w * x + (1 - w) * y)
        harmonic = np.log(2 / (np.exp(-a - alpha) + np.exp(-b - gamma)))
        return harmonic if self.frontier == "ETU" else harmonic / 2 + (a + alpha + b + gamma) / 4


class Economy:
    """All the markets of a table. `masses` replaces margins, by (side, market, type)."""

    def __init__(self, model, cells, masses=None):
        self.model, self.cells = model, cells
        self.columns = {name: cells[name].to_numpy() for name in cells}
        self.counts = self.columns["count"].astype(float)
        market, x, y = (self.columns[name] for name in ("market", "x", "y"))
        self.types = [
            (side, *key)
            for side, own in (("x", x), ("y", y))
            for key in sorted(set(zip(market.tolist(), own.tolist())))
            if key[1] >= 0
        ]
        side, self.market, kind = map(np.array, zip(*self.types))
        self.is_x = side == "x"
        here = self.market[:, None] == market
        self.of_x = 1.0 * (here & self.is_x[:, None] & (kind[:, None] == x))
        self.of_y = 1.0 * (here & ~self.is_x[:, None] & (kind[:, None] == y))
        self.members = self.of_x + self.of_y
        observed = self.members @ self.counts
        self.margins = np.array([(masses or {}).get(k, v) for k, v in zip(self.types, observed)])
        self.is_given = np.array([key in (masses or {}) for key in self.types])
        self.keys = list(zip(market.tolist(), x.tolist(), y.tolist()))
        self.active = self.margins > 0
        self.is_open = ~self.members[~self.active].any(0)
        self.is_couple = (x >= 0) & (y >= 0)
        self._start = None

    def _normalizations(self, margins):
        """For each market, the type whose equation is dropped and the weights on the effects."""
        name, signs = self.model.rule[0], np.where(self.is_x, -1, 1)
        for market in [] if self.model.singles else np.unique(self.market):
            here = (self.market == market) & self.active
            if self.model.by_person:
                weights = here * margins / (here * margins).sum(-1, keepdims=True)
            elif name == "Balanced":
                weights = sum(own / own.sum() / 2 for own in (here & self.is_x, here & ~self.is_x))
            elif name == "Mean":
                weights = here / here.sum()
            else:
                pinned = np.flatnonzero(self.market == market)[self.model.rule[2]]
                weights = np.arange(len(here)) == pinned
            yield np.flatnonzero(here)[-1], signs * weights

    def params(self, vectors):
        return {label: vectors[:, k, None] for k, label in enumerate(self.model.labels)}

    def solve(self, vectors, margins=None):
        """Outcomes by name, each with a row for every vector of parameters."""
        model, params = self.model, self.params(vectors)
        margins = self.margins if margins is None else margins
        margins = np.broadcast_to(
            np.where(self.active, margins, 1), (len(vectors), len(self.types))
        )
        alpha, gamma = model.utilities(params, self.columns.get)
        level = params.get("transfer:level", 0) / (2 if model.transfer_is == "wedge" else 1)
        alpha, gamma = alpha - level, gamma + level
        # With shocks for each person, the unknowns are people's effects, and a cell has n·m pairs.
        crowd = np.log(margins) * model.by_person

        def log_masses(a, b):
            couples = model.log_mass(params, alpha, gamma, a, b) + crowd @ self.members
            return np.where(self.is_couple, couples, a + b)

        if self._start is None:
            typical = np.log(margins[0] / self.members.sum(1)) - 2 * crowd[0]
            self._start = typical / (2 if model.frontier == "NTU" else 1)
        effects, rules = self._start + 0 * margins, list(self._normalizations(margins))
        for _ in range(200):
            a, b, h = effects @ self.of_x, effects @ self.of_y, 1e-5
            mass = np.exp(log_masses(a, b)) * self.is_open
            by_a = mass * (log_masses(a + h, b) - log_masses(a - h, b)) / (2 * h)
            by_b = mass * (log_masses(a, b + h) - log_masses(a, b - h)) / (2 * h)
            totals = np.where(self.active, mass @ self.members.T, 1)
            slopes = by_a[:, :, None] * self.of_x.T + by_b[:, :, None] * self.of_y.T
            jacobian = self.members @ slopes / totals[:, :, None] + np.diag(~self.active)
            gaps = np.log(totals / margins)
            for row, weights in rules:
                jacobian[:, row], gaps[:, row] = weights, (weights * effects).sum(1) - model.rule[1]
            step = np.linalg.solve(jacobian, gaps[..., None])[..., 0]
            length = np.abs(step.real).max(1, keepdims=True)
            effects = effects - step / np.maximum(length, 1)
            if length.max() < 1e-9:  # Newton's next step would be lost in rounding
                break
        else:
            raise np.linalg.LinAlgError("The reference found no equilibrium.")
        self._start = effects[0].real

        a, b = effects @ self.of_x, effects @ self.of_y
        log_mass, (scale_x, scale_y) = log_masses(a, b), model.scales(params)
        own = log_mass - crowd @ self.members
        paid, received = gamma - scale_y * (own - b), scale_x * (own - a) - alpha
        paid, received = (0 * paid, 0 * received) if model.frontier == "NTU" else (paid, received)
        welfare = np.where(self.is_x, scale_x, scale_y) * (np.log(margins) - effects - crowd)
        matched = self.is_open & self.is_couple
        return {
            "log_mass": log_mass * self.is_open,
            "matches": np.exp(log_mass) * self.is_open,
            "paid": np.where(matched, paid, np.nan),
            "received": np.where(matched, received, np.nan),
            "wedge": np.where(matched, paid + received, np.nan),
            "effects": np.where(self.active, effects + crowd, -np.inf),
            "welfare": np.where(self.active, welfare, np.nan),
        }

    def sampled_margins(self, fitted):
        """Fitted cells × types: how one more household of `fitted` moves these margins."""
        is_same = np.array([[old == new for new in self.keys] for old in fitted.keys])
        is_same &= np.isclose(fitted.counts[:, None], self.counts, 1e-12, 0)
        market = self.columns["market"]
        is_same &= np.isin(market, market[is_same.any(0) & (self.counts > 0)])
        moves = is_same @ self.members.T * ~self.is_given
        for own in [] if self.model.singles else np.unique(self.market[self.is_given]):
            for side in (self.is_x, ~self.is_x):
                free = side & (self.market == own) & ~self.is_given
                shares = self.margins[free] / self.margins[free].sum()
                moves[:, free] -= moves[:, free].sum(1, keepdims=True) * shares
        return moves

    def outcomes(self, vector, moves=None):
        """By name, the outcomes at one vector of parameters and their Jacobians in it.

        Each row of `moves` is a change in the margins, and adds a column to the Jacobians.
        """
        moves = np.zeros((0, len(self.types))) if moves is None else moves
        steps = 1e-20j * np.eye(1 + len(vector) + len(moves))[:, 1:]
        margins = self.margins + steps[:, len(vector) :] @ moves
        found = self.solve(vector + steps[:, : len(vector)], margins)
        return {name: (own[0].real, own[1:].imag.T * 1e20) for name, own in found.items()}


def absorbed_basis(cells, ways):
    """The absorbed levels, and an orthonormal basis of their effects that the types' cannot mimic.

    Effects in its span are those with the least sum of squares. A level with no matches has none.
    """
    totals = [
        cells.groupby(way)["count"].transform("sum") for way in (["market", "x"], ["market", "y"])
    ]
    cells = cells[(totals[0] > 0) & (totals[1] > 0)]
    levels = [(way, level) for way in ways for level in np.unique(cells[way])]
    dummies = np.column_stack([cells[way] == level for way, level in levels]) * 1.0
    types = np.hstack([pd.get_dummies(cells.groupby(["market", side]).ngroup()) for side in "xy"])
    net = dummies - types @ np.linalg.lstsq(1.0 * types, dummies)[0]
    _, sizes, vectors = np.linalg.svd(net, full_matrices=False)
    return levels, vectors[sizes > 1e-8].T
