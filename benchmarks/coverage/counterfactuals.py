"""The intervals of matching counterfactuals, whose truth is at the population's margins."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq

X, Y = np.indices((5, 5))
GAP = 1.0 * np.abs(X - Y)
N, M = np.linspace(1, 2, 5), np.linspace(2, 1, 5)


def _table(counts, singles=(), **columns):
    cells = {"x": X, "y": Y, "count": counts, **columns}
    parts = [{name: np.broadcast_to(own, X.shape).ravel() for name, own in cells.items()}]
    parts += [{side: range(5), "count": own} for side, own in zip("xy", singles)]
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def _held(table, truth):
    return ((table["lower"] < truth) & (truth < table["upper"])).to_numpy()


def _welfare(rng, replicates, function, model, singles):
    """The cost of the gap is halved. Three types' welfare, and the x side's mean."""
    before, after = (eq.match(function(gap), N, M, singles=singles) for gap in (GAP, GAP / 2))
    of_x = np.asarray(after.expected_utility_x - before.expected_utility_x)
    of_y = np.asarray(after.expected_utility_y - before.expected_utility_y)
    found = []
    for _ in range(replicates):
        drawn = before.sample(20_000, seed=rng)
        table = _table(*((drawn[0], drawn[1:]) if singles else (drawn,)), gap=GAP)
        fit = eq.fit(model, eq.MatchingData(table, "x", "y", "count", singles=singles))
        new = table.assign(gap=table["gap"] / 2)
        rows = fit.counterfactual(new, interval=0.95).welfare.iloc[[0, 2, 9]]
        mean = fit.counterfactual(
            new, interval=0.95, statistic=lambda own: own.welfare["change"][:5].mean()
        )
        held = np.append(_held(rows, [of_x[0], of_x[2], of_y[4]]), _held(mean, of_x.mean()))
        found.append(held & fit.converged)
    return pd.DataFrame(found, columns=["first x", "middle x", "last y", "mean of x"])


def welfare_under_tu(rng, replicates):
    model = eq.MatchingModel.linear(eq.TU, phi="gap")
    return _welfare(rng, replicates, lambda gap: eq.TU(1 - gap), model, singles=True)


def welfare_under_etu(rng, replicates):
    model = eq.MatchingModel.linear(eq.ETU, alpha="gap", gamma="gap")
    return _welfare(rng, replicates, lambda gap: eq.ETU(-gap, -gap / 2), model, singles=False)


def _taxed(theta, cells, threshold=0.2):
    """The labour market of the manual's page on wages."""
    alpha, gamma, rate = (
        theta["amenity"] * cells["safety"],
        theta["skill"] * cells["fit"],
        cells["rate"],
    )
    untaxed = eq.LTU(alpha, gamma, 0.5)
    return eq.intersection(untaxed, eq.LTU(alpha + rate * threshold, gamma, 1 / (2 - rate)))


def change_of_tax(rng, replicates):
    """The rate doubles. The mean gross and net wages over the cells, and one type's welfare."""
    columns = dict(zip(("safety", "fit"), np.random.default_rng(0).normal(size=(2, 5, 5))))
    before, after = (
        eq.match(_taxed({"amenity": 0.5, "skill": 1.0}, columns | {"rate": rate}), N, M)
        for rate in (0.2, 0.4)
    )
    truth = [
        float((after.paid - before.paid).mean()),
        float((after.received - before.received).mean()),
        float((after.expected_utility_x - before.expected_utility_x)[0]),
    ]

    def statistic(own):
        means = [own[name]["change"].mean() for name in ("paid", "received")]
        return jnp.stack([*means, own.welfare["change"][0]])

    model, found = eq.MatchingModel(_taxed, init={"amenity": 0.0, "skill": 0.5}), []
    for _ in range(replicates):
        wage = np.asarray(before.paid) + rng.normal(0, 0.05, X.shape)
        table = _table(before.sample(20_000, seed=rng), wage=wage, rate=0.2, **columns)
        data = eq.MatchingData(table, "x", "y", "count", transfer="wage", transfer_is="paid")
        fit = eq.fit(model, data)
        changes = fit.counterfactual(table.assign(rate=0.4), interval=0.95, statistic=statistic)
        found.append(_held(changes, truth) & fit.converged)
    return pd.DataFrame(found, columns=["mean paid", "mean received", "first x's welfare"])


DESIGNS = {
    "Welfare under TU": welfare_under_tu,
    "Welfare under ETU": welfare_under_etu,
    "A change of tax": change_of_tax,
}
