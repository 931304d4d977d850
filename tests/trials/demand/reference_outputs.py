"""What a fit of demand implies, each from its definition. Results are by market and slot."""

import numpy as np

from tests.trials.demand import reference_estimates as est
from tests.trials.demand import reference_model as ref


def errors(function, params, free, cov):
    """The delta method's standard errors of a function of the parameters.

    Near a pole, as of a ratio, the relative error of a central difference is the square of the
    second difference over the first. So the step shrinks until that is a millionth.
    """
    middle = np.asarray(function(params))

    def slope(label):
        for step in (1e-4, 1e-5, 1e-6, 1e-7):
            up, down = (
                np.asarray(function(est.moved(params, [label], [h]))) for h in (step, -step)
            )
            if np.abs(up + down - 2 * middle).max() <= 1e-3 * np.abs(up - down).max() + 1e-9:
                break
        return (up - down) / (2 * step)

    jacobian = np.stack([slope(label) for label in free], -1)
    return np.sqrt(np.maximum(((jacobian @ cov) * jacobian).sum(-1), 0))


def new_quality(sample, params, new):
    """The absorbed effects of each product's levels, and its own xi unless `new` gives another."""
    present, quality = sample.world.present, sample.quality(params)
    if sample.shares is None or new is sample.world:
        return quality
    xi, effects = np.zeros(present.shape), np.zeros(present.shape)
    xi[present] = sample.xi(params)
    if (dummies := sample.dummies()).size:
        effects = sample.levels(new) @ np.linalg.lstsq(dummies, quality[present], rcond=None)[0]
    if errors := list(ref.of_kind("level", params).values()):  # the fitted xi makes up for them
        effects, xi = (
            effects + sample.levels(new) @ errors,
            xi - sample.levels(sample.world) @ errors,
        )
    given = new.products.get("xi", xi)
    return effects + np.where(np.isnan(given), xi, given)


def delta(sample, params, new):
    return ref.mean_utility(sample.model, params, new, new_quality(sample, params, new))


def shares(sample, params, new):
    return ref.shares(sample.model, params, new, delta(sample, params, new))


def probabilities(sample, params, new):
    return ref.probabilities(sample.model, params, new, delta(sample, params, new))


def elasticities(sample, params, new, name):
    quality = new_quality(sample, params, new)
    found, slopes = ref.share_slopes(sample.model, params, new, quality, name, in_logs=True)
    return slopes / np.where(new.present, found, 1)[:, :, None]


def diversion_ratios(sample, params, new, name):
    """From the good of each row to that of each column; on the diagonal, to the outside good."""
    slopes = ref.share_slopes(sample.model, params, new, new_quality(sample, params, new), name)[1]
    own = np.where(new.present, np.einsum("tjj->tj", slopes), 1)
    gains = slopes.transpose(0, 2, 1).copy()
    np.einsum("tjj->tj", gains)[:] = -slopes.sum(1)
    return -gains / own[:, :, None]


def value_of_money(sample, params, world):
    """Occasions × consumers, where it is the same for all goods."""
    slopes = ref.marginal_utility(sample.model, params, world, "prices")
    return -(slopes * world.open[:, None, :]).sum(2) / world.open.sum(1)[:, None]


def consumer_surplus(sample, params, new, money_of=None):
    """Expected utility over the marginal utility of money in the world `money_of`."""
    expected = ref.logit(sample.model, params, new, delta(sample, params, new))[1]
    money = value_of_money(sample, params, money_of or new)
    return new.average((ref.weights_of(params, new) * expected / money).sum(1))


def mean_marginal_utility(sample, params, name):
    world = sample.world
    weights = ref.weights_of(params, world) * world.sampling[:, None]
    weights = weights[:, :, None] * world.open[:, None, :]
    return (weights * ref.marginal_utility(sample.model, params, world, name)).sum() / weights.sum()


def willingness_to_pay(sample, params, names):
    """A dummy's term is linear in its column here, so its slope is its coefficient."""
    worth = np.array([mean_marginal_utility(sample, params, name) for name in names])
    return -worth / mean_marginal_utility(sample, params, "prices")


def posterior(sample, params):
    """People × consumers: the chance of each node or class, given her choices."""
    logs, prior = est.evidence(sample, params, sample.delta(params))
    return prior * np.exp(logs) / (prior * np.exp(logs)).sum(1, keepdims=True)


def posterior_moments(sample, params, values):
    """Each person's mean and standard deviation of values by occasion and consumer."""
    chances, world = posterior(sample, params), sample.world
    first = np.unique(world.person, return_index=True)[1]
    values = (values + np.zeros((len(world.person), chances.shape[1], 1)))[first, :, 0]
    mean = (chances * values).sum(1)
    return mean, np.sqrt((chances * (values - mean[:, None]) ** 2).sum(1))


def whole_coefficient(sample, params, term):
    """On a random term, with its part of the terms of the other formulas that span it."""
    model, world = sample.model, sample.world
    columns = world.columns

    def by_row(values):
        return np.broadcast_to(values, (len(world.market), 1, world.open.shape[1]))[:, 0][
            world.open
        ]

    common = model.linear("beta", params, columns) + model.linear("individual", params, columns)
    names = [*model.random, *ref.of_kind("beta", params), *ref.of_kind("individual", params)]
    basis = np.zeros((world.open.sum(), 0))
    for name in names:  # the random terms come first, so they take all that they can
        wider = np.column_stack([basis, by_row(model.term(name, columns))])
        basis = wider if np.linalg.matrix_rank(wider) == wider.shape[1] else basis
    mean = np.linalg.lstsq(basis, by_row(common), rcond=None)[0][model.random.index(term)]
    return mean + ref.taste(model, params, columns, term)


def kept_costs(sample, params, new):
    """The implied costs, moved by the change in their traits if costs are modelled."""
    model, costs = sample.model, sample.costs(params)
    change = model.linear("cost", params, new.products)
    change = change - model.linear("cost", params, sample.world.products)
    return costs * np.exp(change) if model.log_costs else costs + change


def hhi(world, found):
    return 1e4 * np.einsum("tj,tjk,tk->t", found, world.owners, found) / found.sum(1) ** 2


def equilibrium(sample, params, new, costs):
    """The columns of the library's table. Those by market are repeated for each slot."""
    world = sample.world
    after = ref.bertrand(sample.model, params, new, new_quality(sample, params, new), costs)
    prices, found = after.products["prices"], shares(sample, params, after)
    by_market = {
        "hhi": hhi(after, found),
        "hhi_change": hhi(after, found) - hhi(world, shares(sample, params, world)),
        "surplus_change": consumer_surplus(sample, params, after, money_of=world)
        - consumer_surplus(sample, params, world),
    }
    by_row = {
        "prices": prices,
        "shares": found,
        "profits": (prices - costs) * found,
        "costs": costs,
    }
    return by_row | {name: own[:, None] + 0 * prices for name, own in by_market.items()}


def optimal_instruments(sample, params, theta):
    """For each equation, columns that span the optimal instruments, with its exogenous terms.

    They are the errors' derivatives in the parameters, at errors of zero, times the inverse of
    the errors' covariance. `theta` lists the estimated labels that are not concentrated out.
    """
    model, world = sample.model, sample.world
    present, has_costs = world.present, bool(ref.of_kind("cost", params))
    residuals = [sample.xi(params), *([sample.omega(params)] if has_costs else [])]
    quality, prices = sample.quality(params), world.products["prices"].copy()
    quality[present] -= residuals[0]
    if has_costs:
        costs = model.linear("cost", params, world.products)
        expected = ref.bertrand(
            model, params, world, quality, np.exp(costs) if model.log_costs else costs
        )
    else:
        basis = np.column_stack([sample.instruments(params)[0], sample.dummies()])
        prices[present] = est.projected(prices[present], basis)
        expected = world.but(prices=prices)
    found = ref.shares(model, params, expected, ref.mean_utility(model, params, expected, quality))
    ideal = est.Sample(model, expected, sample.pinned, np.where(present, found, 1))

    def errors_there(params):
        return np.array(
            [ideal.quality(params)[present], *([ideal.omega(params)] if has_costs else [])]
        )

    weights = np.linalg.inv(np.atleast_2d(np.cov(residuals)))
    labels = [
        *theta,
        *(k for k in params if k.startswith("beta:") and "prices" in k and k not in theta),
    ]
    columns = np.tensordot(weights, est.slopes(errors_there, params, labels), 1)
    exogenous = [term for term in ref.of_kind("beta", params) if "prices" not in term]
    exogenous = sample.matrix(dict.fromkeys([*exogenous, *ref.of_kind("cost", params)]))
    return [np.column_stack([own, exogenous]) for own in columns]


def absorbed_coefficients(sample, estimate, terms, clusters):
    """Generalised least squares of the effects on some terms: estimates and covariance."""
    present, dummies = sample.world.present, sample.dummies()
    means = dummies / dummies.sum(0)

    def effects(params):
        return sample.quality(params)[present] @ means

    influence = estimate.influence @ est.slopes(effects, estimate.params, estimate.free).T
    units = np.arange(len(means)) if clusters is None else clusters
    own = est.totals_by(units, means * sample.xi(estimate.params)[:, None])
    influence[: len(own)] += own
    x, weights = means.T @ sample.matrix(terms), np.linalg.inv(influence.T @ influence)
    cov = np.linalg.inv(x.T @ weights @ x)
    return cov @ x.T @ weights @ effects(estimate.params), cov
