"""Demand from its definition, in plain NumPy: utilities, choice probabilities and their inverse.

Every market has the same slots for goods, and a mask says which are filled. Market shares are the
case of one occasion of choice in each market. Axes are markets or occasions, then consumers (the
nodes of integration), then slots. Parameters are a dict by label. Derivatives in a column are
taken by the complex step, so the utilities must be written for complex numbers too.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

STEP = 1e-30j
FACTOR = 1.5  # what the closed-over variables of the trials' models hold during the fit

TERMS = {
    "Intercept": lambda c: np.ones_like(c["x"]),
    "log(prices)": lambda c: np.log(c["prices"]),
    "I(prices * (1 + tax))": lambda c: c["prices"] * (1 + c["tax"]),
    "prices:x": lambda c: c["prices"] * c["x"],
    "I(x ** 2)": lambda c: c["x"] ** 2,
    "I(gas * factor[0])": lambda c: c["gas"] * FACTOR,
    "I(gas == 1)": lambda c: c["gas"],
    "C(gas)[T.1]": lambda c: c["gas"],
    "fuel[T.petrol]": lambda c: c["gas"],
}


@dataclasses.dataclass(frozen=True)
class World:
    """All that is known of some markets."""

    present: np.ndarray  # markets × slots
    products: dict  # each markets × slots
    owners: np.ndarray  # markets × slots × slots: the weight of a good's profit in another's price
    outside: bool
    market: np.ndarray  # of each occasion
    person: np.ndarray  # of each occasion
    sampling: np.ndarray  # each occasion's weight
    available: np.ndarray  # occasions × slots
    personal: dict  # each occasions × slots
    consumers: dict  # "weights", "nodes0", ... and demographics, each occasions × consumers

    @property
    def open(self):
        return self.available & self.present[self.market]

    @property
    def columns(self):
        """Every column, shaped to broadcast to occasions × consumers × slots."""
        by_good = {name: own[self.market] for name, own in self.products.items()} | self.personal
        return {name: own[:, None, :] for name, own in by_good.items()} | {
            name: own[:, :, None] for name, own in self.consumers.items()
        }

    def column(self, name):
        return (self.products | self.personal)[name]

    def but(self, **columns):
        """With other values in some columns of the products or of the choices."""
        personal = {name: columns.pop(name, own) for name, own in self.personal.items()}
        return dataclasses.replace(self, products=self.products | columns, personal=personal)

    def average(self, values):
        """By market, the mean of values by occasion."""
        weights = (self.market == np.arange(len(self.present))[:, None]) * self.sampling
        return weights / weights.sum(1, keepdims=True) @ values


@dataclasses.dataclass(frozen=True)
class Model:
    """The parts of a model that its labels, such as "pi:prices:income", do not already say."""

    random: tuple = ()  # the terms with random coefficients
    nodes: dict = dataclasses.field(default_factory=dict)  # each shocked term's column of nodes
    lognormal: dict = dataclasses.field(default_factory=dict)  # signs, by term
    own: Callable | None = None  # the utility that a user's `build` adds, of params and columns
    terms: dict = dataclasses.field(default_factory=dict)  # beside those in `TERMS`
    absorb: tuple = ()
    log_costs: bool = False

    def term(self, name, columns):
        known = TERMS | self.terms
        return known[name](columns) if name in known else columns[name]

    def linear(self, kind, params, columns):
        """The sum of coefficients times terms, over the labels of one kind."""
        return sum(
            value * self.term(name, columns) for name, value in of_kind(kind, params).items()
        )


def of_kind(kind, params):
    """Such as {"x": 1.0} from {"beta:x": 1.0}."""
    prefix = f"{kind}:"
    return {k.removeprefix(prefix): v for k, v in params.items() if k.startswith(prefix)}


def class_weights(params):
    odds = np.exp([0.0, *of_kind("log_odds", params).values()])
    return odds / odds.sum()


def weights_of(params, world):
    """Occasions × consumers."""
    if of_kind("log_odds", params):
        return np.tile(class_weights(params), (len(world.market), 1))
    return world.consumers["weights"]


def taste(model, params, columns, term):
    """Each consumer's coefficient on a term, apart from what the other formulas give to all."""
    if others := of_kind("log_odds", params):
        return np.array([params[f"{name}:{term}"] for name in ["class1", *others]])[None, :, None]
    loadings = of_kind(f"sigma:{term}", params) | {term: params.get(f"sigma:{term}", 0.0)}
    value = sum(size * columns[model.nodes[other]] for other, size in loadings.items() if size)
    value = value + model.linear(f"pi:{term}", params, columns)
    if term in model.lognormal:
        return model.lognormal[term] * np.exp(params[f"mu:{term}"] + value)
    return value


def mean_utility(model, params, world, quality):
    """δ, given each product's `quality`: its xi and its absorbed effects."""
    return model.linear("beta", params, world.products) + quality


def utilities(model, params, world, delta):
    columns = world.columns
    total = delta[world.market][:, None, :] + model.linear("individual", params, columns)
    for term in model.random:
        total = total + taste(model, params, columns, term) * model.term(term, columns)
    return total + (model.own(params, columns) if model.own else 0.0)


def logit(model, params, world, delta):
    """Each consumer's chance of each good, and her expected utility, in the nested logit."""
    is_open = world.open[:, None, :]
    values = np.where(is_open, utilities(model, params, world, delta), 0)
    highest = np.where(is_open, values.real, -np.inf).max(2, keepdims=True)
    highest = np.maximum(highest, 0 if world.outside else -np.inf)
    values = np.where(is_open, values - highest, 0)
    if rhos := [value for label, value in params.items() if label.split(":")[0] == "rho"]:
        nests = world.products["nesting_ids"][world.market]
        rho = np.resize(rhos, nests.max() + 1)[nests][:, None, :]
        powers = np.exp(values / (1 - rho)) * is_open
        totals = powers @ (nests[:, :, None] == nests[:, None, :])
        terms = powers * np.where(is_open, totals, 1) ** -rho
    else:
        terms = np.exp(values) * is_open
    total = terms.sum(2, keepdims=True) + (np.exp(-highest) if world.outside else 0)
    chances, expected = terms / total, highest + np.log(total)
    if "mistakes" in params:  # the log-odds of choosing at random
        chance = 1 / (1 + np.exp(-params["mistakes"]))
        goods = is_open.sum(2, keepdims=True) + world.outside
        at_random = ((values + highest) * is_open).sum(2, keepdims=True) / goods
        chances = (1 - chance) * chances + chance * is_open / goods
        expected = (1 - chance) * expected + chance * at_random
    return chances, expected[:, :, 0]


def probabilities(model, params, world, delta):
    """Occasions × slots."""
    return (weights_of(params, world)[:, :, None] * logit(model, params, world, delta)[0]).sum(1)


def shares(model, params, world, delta):
    return world.average(probabilities(model, params, world, delta))


def solve(equations, start, unknown):
    """Newton's method in each market, on the slots that are `unknown`."""
    x, eye = start.astype(float), np.eye(start.shape[1])
    pairs = unknown[:, :, None] & unknown[:, None, :]
    for _ in range(60):
        gaps, jacobian = equations(x), np.zeros(pairs.shape)
        for slot in np.flatnonzero(unknown.any(0)):
            jacobian[:, :, slot] = (equations(x + 1e-7 * eye[slot]) - gaps) / 1e-7
        step = np.linalg.solve(
            np.where(pairs, jacobian, eye), np.where(unknown, gaps, 0)[..., None]
        )
        x = x - step[..., 0] / np.maximum(1, 3 * np.abs(step).max(1))
        if np.abs(step).max() < 1e-8:
            return x
    raise RuntimeError("The reference found no solution.")


def invert(model, params, world, observed, start, pinned):
    """The δ that gives the observed shares, and that is zero where it is `pinned`."""

    def gaps(delta):
        return np.log(np.where(world.present, shares(model, params, world, delta) / observed, 1))

    return solve(gaps, start - (start * pinned).sum(1, keepdims=True), world.present & ~pinned)


def share_slopes(model, params, world, quality, name, in_logs=False):
    """Shares, and their derivatives in each good's value of a column: markets × share × good."""
    values, slots = world.column(name), world.present.shape[1]
    slopes = np.zeros((*world.present.shape, slots))
    for slot in np.flatnonzero(world.present.any(0)):
        moved = world.but(
            **{name: values + STEP * np.eye(slots)[slot] * (values if in_logs else 1)}
        )
        found = shares(model, params, moved, mean_utility(model, params, moved, quality))
        slopes[:, :, slot] = found.imag / STEP.imag
    return found.real, slopes


def marginal_utility(model, params, world, name):
    """Occasions × consumers × slots."""
    moved = world.but(**{name: world.column(name) + STEP})
    delta = mean_utility(model, params, moved, np.zeros(world.present.shape))
    return utilities(model, params, moved, delta).imag / STEP.imag


def markups(model, params, world, quality):
    """The p − c at which s_j + Σ_k O_jk (p_k − c_k) ∂s_k/∂p_j = 0."""
    found, slopes = share_slopes(model, params, world, quality, "prices")
    pairs = world.present[:, :, None] & world.present[:, None, :]
    matrix = np.where(pairs, world.owners * slopes.transpose(0, 2, 1), np.eye(found.shape[1]))
    return -np.linalg.solve(matrix, found[..., None])[..., 0]


def bertrand(model, params, world, quality, costs):
    """The world at its equilibrium prices."""

    def gaps(prices):
        return prices - costs - markups(model, params, world.but(prices=prices), quality)

    return world.but(prices=solve(gaps, world.products["prices"], world.present))
