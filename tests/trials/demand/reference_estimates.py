"""The estimators of demand from their definitions, with finite differences for every derivative.

Each searches from a given point, normally the library's estimate, and returns the point at which
its own first-order conditions hold.
"""

import dataclasses
import functools
import itertools

import numpy as np
import scipy.linalg

from tests.trials.demand import reference_model as ref


@dataclasses.dataclass
class Sample:
    """A model, its world, and what was observed there."""

    model: ref.Model
    world: ref.World
    pinned: np.ndarray  # markets × slots: the goods whose δ is zero, with no outside good
    shares: np.ndarray | None = None  # None if the model has no xi
    chosen: np.ndarray | None = None  # occasions × slots: 1 at each choice, or counts
    size: np.ndarray | float = 1.0  # the consumers of each occasion, for counts
    survey: tuple | None = None  # observed moments, and the number of respondents
    solved: dict = dataclasses.field(default_factory=dict)

    def delta(self, params):
        if self.shares is None:
            return ref.mean_utility(self.model, params, self.world, 0.0 * self.world.present)
        key = tuple(v for k, v in sorted(params.items()) if k.split(":")[0] not in LINEAR)
        if key not in self.solved:
            start = next(reversed(self.solved.values()), np.log(self.shares))
            self.solved[key] = ref.invert(
                self.model, params, self.world, self.shares, start, self.pinned
            )
        found = self.solved[key].copy()
        if noise := ref.of_kind("noise", params):
            found[self.world.present] += list(noise.values())
        return found

    def quality(self, params):
        """Each product's xi, together with its absorbed effects."""
        return self.delta(params) - ref.mean_utility(self.model, params, self.world, 0.0)

    def levels(self, new):
        """Markets × slots × the dummies of the absorbed columns; a new level gets their means.

        With no outside good, markets are absorbed too.
        """
        present, found = self.world.present, [np.zeros((*self.world.present.shape, 0))]
        markets = {"markets": np.indices(present.shape)[0]}
        for name in [*self.model.absorb, *([] if self.world.outside else markets)]:
            fitted = (self.world.products | markets)[name][present]
            dummies = (new.products | markets)[name][..., None] == np.unique(fitted)
            means = (fitted[:, None] == np.unique(fitted)).mean(0)
            found.append(np.where(dummies.any(2, keepdims=True), dummies, means))
        return np.concatenate(found, 2)

    def dummies(self):
        """Rows × levels."""
        return self.levels(self.world)[self.world.present]

    def net(self, by_row):
        return by_row - projected(by_row, self.dummies())

    def xi(self, params):
        return self.net(self.quality(params)[self.world.present])

    def costs(self, params):
        margins = ref.markups(self.model, params, self.world, self.quality(params))
        return self.world.products["prices"] - margins

    def omega(self, params):
        costs = np.where(self.world.present, self.costs(params), 1)
        explained = self.model.linear("cost", params, self.world.products)
        return ((np.log(costs) if self.model.log_costs else costs) - explained)[self.world.present]

    def matrix(self, terms):
        world = self.world
        return np.column_stack([self.model.term(t, world.products)[world.present] for t in terms])

    def instruments(self, params):
        """One matrix for demand and, if costs are modelled, one for supply."""

        def excluded(side):
            return [name for name in self.world.products if name.startswith(f"{side}_instruments")]

        exogenous = [term for term in ref.of_kind("beta", params) if "prices" not in term]
        found = [self.net(self.matrix([*excluded("demand"), *exogenous]))]
        if costs := ref.of_kind("cost", params):
            found.append(self.matrix([*excluded("supply"), *costs]))
        return found


LINEAR = ("beta", "cost", "xi", "effect", "level", "noise")  # they need no new inversion


@dataclasses.dataclass
class Estimate:
    params: dict
    free: list  # the labels that are estimated, in the order of `cov`
    cov: np.ndarray
    objective: float
    observations: float
    log_likelihood: float | bool = False
    degrees_of_freedom: int | None = None
    inverse_information: np.ndarray | None = None
    moments: int | None = None
    first_step: tuple | None = None
    influence: np.ndarray | None = None  # of each sampled unit, and then of any survey's error
    with_noise: np.ndarray | None = None  # `cov`, followed by the errors in δ at a given θ


def projected(values, basis):
    return basis @ np.linalg.lstsq(basis, values, rcond=None)[0] if basis.size else 0.0 * values


def moved(params, labels, changes):
    return params | {label: params[label] + change for label, change in zip(labels, changes)}


def slopes(function, params, labels, step=1e-5):
    """Central differences, with the parameters along the last axis."""
    ends = [[function(moved(params, [k], [h])) for h in (step, -step)] for k in labels]
    return np.stack([(np.asarray(up) - down) / (2 * step) for up, down in ends], -1)


def totals_by(units, by_row):
    return (np.unique(units)[:, None] == units) @ by_row


def survey_moments(model, params, world, delta):
    """The model's values of the trials' survey of buyers, and their covariance for one respondent.

    The moments are the mean income, the mean income of one firm's buyers, and the mean product of
    x in the first and second choices. Axes are markets, consumers, first and second choices.
    """
    first = ref.logit(model, params, world, delta)[0]
    others = first[:, :, None, :] * (1 - np.eye(first.shape[2]))
    second = np.concatenate([1 - first.sum(2)[:, :, None, None] + 0 * first[..., None], others], 3)
    chance = (
        world.consumers["weights"][:, :, None, None] * (first / (1 - first))[..., None] * second
    )
    chance = chance / chance.sum()
    income, x = world.consumers["income"][:, :, None, None], world.products["x"]
    alike = x[:, None, :, None] * np.pad(x, ((0, 0), (1, 0)))[:, None, None, :]
    of_firm = (world.products["firm_ids"] == 0)[:, None, :, None]
    means, deviations = [], []
    for values, given in [(income, 1), (income, of_firm), (alike, 1)]:
        means.append((chance * given * values).sum() / (chance * given).sum())
        deviations.append(given * (values - means[-1]) / (chance * given).sum())
    cov = [[(chance * one * other).sum() for one in deviations] for other in deviations]
    return np.array(means), np.array(cov)


def gmm(sample, params, free, steps, clusters=None, update_at=None):
    """PyBLP's conventions. `update_at` holds the start, if the weights are first updated there."""
    instruments, rows = sample.instruments(params), sample.world.present.sum()
    units = np.arange(rows) if clusters is None else clusters

    def by_row(params):
        errors = [sample.xi, sample.omega]
        return np.hstack([z * error(params)[:, None] for z, error in zip(instruments, errors)])

    def surveyed(params):
        if sample.survey is None:
            return np.zeros(0), np.zeros((0, 0))
        found, cov = survey_moments(sample.model, params, sample.world, sample.delta(params))
        return found - sample.survey[0], cov / sample.survey[1]

    def moments(params):
        return np.concatenate([by_row(params).mean(0), surveyed(params)[0]])

    def centred(params):
        return totals_by(units, by_row(params) - by_row(params).mean(0))

    def efficient(params):
        totals = centred(params)
        blocks = totals.T @ totals / rows, rows * surveyed(params)[1]
        return np.linalg.inv(scipy.linalg.block_diag(*blocks))

    def minimised(params, labels, weights):
        for _ in range(200):
            jacobian = slopes(moments, params, labels)
            bread = np.linalg.solve(jacobian.T @ weights @ jacobian, jacobian.T @ weights)
            step = bread @ moments(params)
            params = moved(params, labels, -step)
            if np.abs(step).max() < 1e-8:
                return params, bread, rows * moments(params) @ weights @ moments(params)
        raise RuntimeError("The reference's GMM did not converge.")

    unweighted = 0 * surveyed(params)[1]
    weights = [np.linalg.inv(z.T @ z / rows) for z in instruments]
    weights, found = scipy.linalg.block_diag(*weights, unweighted), []
    if update_at is not None:
        concentrated = [label for label in free if label not in update_at]
        weights = efficient(minimised(params | update_at, concentrated, weights)[0])
    for _ in range(steps):
        found.append(minimised(params, free, weights))
        weights = efficient(found[-1][0])
    params, bread, objective = found[-1]
    errors = scipy.linalg.block_diag(
        centred(params) / rows, np.linalg.cholesky(surveyed(params)[1]).T
    )
    influence = -errors @ bread.T
    more = {
        "moments": len(weights),
        "first_step": (found[0][2], found[0][0]),
        "influence": influence,
    }
    return Estimate(params, free, influence.T @ influence, objective, rows, **more)


def inverse_information(total, steps):
    """Minus the inverse Hessian of `total` at zero, by second differences taken twice.

    Inverting magnifies the error of differences along the axes if the estimates are correlated.
    So those serve only to find directions in which they are not. The second differences go a
    thousandth of a standard error along each, which keeps both rounding and truncation small.
    """
    middle = total(0.0 * steps)

    def information(moves):
        def bend(move):
            return 2 * middle - total(move) - total(-move)

        found = np.diag([bend(move) for move in moves])
        for i, j in itertools.combinations(range(len(moves)), 2):
            found[i, j] = found[j, i] = (bend(moves[i] + moves[j]) - found[i, i] - found[j, j]) / 2
        return found

    sizes, directions = np.linalg.eigh(information(np.diag(steps)))
    moves = 1e-3 * (directions / np.sqrt(np.abs(sizes))).T * steps
    return moves.T @ np.linalg.solve(information(moves), moves)


def maximum_likelihood(contributions, params, free, observations, units=None):
    """A step of Newton's method, and the sandwich over `units`; with None, inverse information."""

    def total(move):
        return contributions(moved(params, free, move)).sum()

    scores = slopes(contributions, params, free, 1e-6)
    steps = np.minimum(1e-2 / np.sqrt((scores**2).sum(0) + 1e-12), 1e-4)
    inverse = inverse_information(total, steps)
    influence = None if units is None else totals_by(units, scores) @ inverse
    cov = inverse if units is None else influence.T @ influence
    params = moved(params, free, inverse @ scores.sum(0))
    value = total(0.0 * steps)
    more = value, len(free), inverse
    return Estimate(
        params, free, cov, -value / observations, observations, *more, influence=influence
    )


def without(kind, estimate):
    """With the parameters of one kind left unreported."""
    kept = [k for k, label in enumerate(estimate.free) if not label.startswith(f"{kind}:")]
    return dataclasses.replace(
        estimate,
        params={k: v for k, v in estimate.params.items() if not k.startswith(f"{kind}:")},
        free=[estimate.free[k] for k in kept],
        cov=estimate.cov[np.ix_(kept, kept)],
        inverse_information=estimate.inverse_information[np.ix_(kept, kept)],
        influence=None if estimate.influence is None else estimate.influence[:, kept],
    )


def share_likelihood(sample, params, free, units):
    """The normal density of xi over |det ∂s/∂δ|, by market. Absorbed effects are parameters.

    With no outside good the shares determine only the J − 1 differences of xi in a market.
    """
    world, model = sample.world, sample.model
    markets, goods = np.nonzero(world.present)[0], world.present.sum(1)
    dummies, unknown = sample.dummies(), world.present & ~sample.pinned
    levels = scipy.linalg.orth(dummies).T * 5 if world.outside and dummies.size else []
    quality = sample.quality(params)[world.present]
    effects = {f"effect:{k}": level @ quality / 25 for k, level in enumerate(levels)}

    def contributions(params):
        xi = sample.xi(params)
        if world.outside:
            absorbed = sum(params[label] * level for label, level in zip(effects, levels))
            xi = sample.quality(params)[world.present] - absorbed
        delta, eye = sample.delta(params), np.eye(world.present.shape[1])
        jacobian = [ref.shares(model, params, world, delta + ref.STEP * move) for move in eye]
        jacobian = np.stack(jacobian, -1).imag / ref.STEP.imag
        jacobian = np.where(unknown[:, :, None] & unknown[:, None, :], jacobian, eye)
        variance = params["xi:sd"] ** 2
        density = (
            unknown.sum(1) * np.log(2 * np.pi * variance) + totals_by(markets, xi**2) / variance
        )
        differenced = 0 if world.outside else np.log(goods)
        return -(density + differenced) / 2 - np.linalg.slogdet(jacobian)[1]

    found = maximum_likelihood(
        contributions, params | effects, [*free, *effects], unknown.sum(), units
    )
    return without("effect", found)


def evidence(sample, params, delta):
    """People × consumers: the log probability of each person's choices, and the prior weights."""
    world = sample.world
    chances = ref.logit(sample.model, params, world, delta)[0]
    of_choice = (chances * sample.chosen[:, None, :]).sum(2)
    of_choice = np.where(sample.chosen.any(1)[:, None], of_choice, 1 - chances.sum(2))
    first = np.unique(world.person, return_index=True)[1]
    logs = np.zeros((len(first), chances.shape[1]))
    np.add.at(logs, world.person, np.log(np.maximum(of_choice, 1e-300)))
    return logs, ref.weights_of(params, world)[first]


def by_person(sample, params, delta, power=1):
    """Each person's log-likelihood, times a power of her sampling weight. Those average one."""
    logs, prior = evidence(sample, params, delta)
    weights = sample.world.sampling[np.unique(sample.world.person, return_index=True)[1]]
    weights = weights / sample.world.sampling.mean()
    return weights**power * np.log((prior * np.exp(logs)).sum(1))


def choice_likelihood(sample, params, free, units):
    def contributions(params):
        return by_person(sample, params, sample.delta(params))

    return maximum_likelihood(contributions, params, free, len(sample.world.person), units)


def count_likelihood(sample, params, free, units):
    """`units` may be "consumers", who are then the independent units of the sandwich."""
    world = sample.world
    counts = np.column_stack([sample.chosen, sample.size - sample.chosen.sum(1)])

    def log_shares(params):
        found = ref.shares(sample.model, params, world, sample.delta(params))
        return np.log(np.column_stack([np.where(world.present, found, 1), 1 - found.sum(1)]))

    def contributions(params):
        return (counts * log_shares(params)).sum(1)

    if not isinstance(units, str):
        return maximum_likelihood(contributions, params, free, counts.sum(), units)
    found = maximum_likelihood(contributions, params, free, counts.sum())
    influence = slopes(log_shares, params, free) @ found.inverse_information
    return dataclasses.replace(found, cov=np.einsum("tj,tjk,tjl->kl", counts, influence, influence))


def constants_then_regression(sample, params, free, units):
    """A logit with a constant for each product, and two-stage least squares on the constants.

    The coefficients of the second stage bear the constants' error and that of xi. The squared
    residuals estimate the variance of xi, once that of the constants' error in them is taken out.
    """
    present, terms = sample.world.present, list(ref.of_kind("beta", params))
    constants = {f"effect:{k}": value for k, value in enumerate(sample.delta(params)[present])}
    theta = [label for label in free if not label.startswith("beta:")]

    def contributions(params, power=1):
        delta = np.zeros(present.shape)
        delta[present] = [params[label] for label in constants]
        return by_person(sample, params, delta, power)

    size = len(sample.world.person)
    found = maximum_likelihood(contributions, params | constants, [*constants, *theta], size, units)
    if units is None and np.any(sample.world.sampling != 1):
        # In a logit, the variance of the weighted score is the information under squared weights.
        squared = functools.partial(contributions, power=2)
        spread = np.linalg.inv(maximum_likelihood(squared, found.params, found.free, size).cov)
        found.cov = found.cov @ spread @ found.cov
    delta, x = np.array([found.params[label] for label in constants]), sample.matrix(terms)
    regression = np.linalg.pinv(projected(x, sample.instruments(params)[0]))
    beta = dict(zip([f"beta:{term}" for term in terms], regression @ delta))
    through = scipy.linalg.block_diag(regression, np.eye(len(theta)))
    maker, count = np.eye(len(x)) - x @ regression, len(x)
    squares, noise = (maker @ delta) ** 2, np.diag(maker @ found.cov[:count, :count] @ maker.T)
    net, whole = (regression * (squares + sign * noise) @ regression.T for sign in (-1, 1))
    sizes, axes = scipy.linalg.eigh(net, whole)
    by_theta = np.zeros((count, 0))
    if theta:
        by_theta = slopes(lambda own: sample.delta(own)[present], params, theta)
    both = np.vstack([through, np.hstack([np.eye(count), -by_theta])])
    cov = both @ found.cov @ both.T
    cov[: len(beta), : len(beta)] += whole @ axes * np.maximum(sizes, 0) @ axes.T @ whole
    return dataclasses.replace(
        found,
        params={label: (found.params | beta)[label] for label in params},
        free=[*beta, *theta],
        cov=cov[:-count, :-count],
        with_noise=cov,
        inverse_information=through @ found.inverse_information @ through.T,
    )


def with_further_errors(sample, estimate, units):
    """The labels and covariance of the parameters, followed by what else was estimated.

    "noise:k" is the error in row k's δ, from a sample of people. "level:k" is the error in an
    absorbed effect, which is a regression of the true xi on the dummies. `units` is by row.
    """
    if estimate.with_noise is not None:
        count = len(estimate.with_noise) - len(estimate.free)
        return [*estimate.free, *(f"noise:{k}" for k in range(count))], estimate.with_noise
    if sample.shares is None or not sample.dummies().size:
        return estimate.free, estimate.cov
    regression = np.linalg.pinv(sample.dummies(), rtol=1e-10)
    labels = [*estimate.free, *(f"level:{k}" for k in range(len(regression)))]
    if estimate.influence is None:
        own = estimate.params["xi:sd"] ** 2 * regression @ regression.T
        return labels, scipy.linalg.block_diag(estimate.cov, own)
    own = totals_by(units, (regression * sample.xi(estimate.params)).T)
    own = np.pad(own, ((0, len(estimate.influence) - len(own)), (0, 0)))
    both = np.hstack([estimate.influence, own])
    return labels, both.T @ both
