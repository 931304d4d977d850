"""Matching estimators on simulated data."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import eqsolve as eq
from tests.support import close, within_errors

NEWTON = eq.Newton()


def markets(function, count=40, size=5, singles=False, seed=0):
    """Equilibria of `function(u, v)` for two covariates, with a generator to sample them by."""
    rng = np.random.default_rng(seed)
    u, v = rng.normal(size=(2, count, size, size))
    n, m = rng.dirichlet(np.full(size, 8.0), size=(2, count))
    solve = eq.map_markets(
        lambda u, v, n, m: eq.match(function(u, v), n, m, singles=singles, solver=NEWTON)
    )
    return solve(u, v, n, m), {"u": u, "v": v}, rng


@pytest.mark.slow
def test_transfers_separate_alpha_from_gamma():
    found, columns, rng = markets(lambda u, v: eq.ETU(0.8 * u, -0.3 * u + 0.5 * v))
    wages = found.transfers + rng.normal(0, 0.4, found.mu.shape)
    wages = np.where(rng.random(wages.shape) < 0.2, np.nan, wages)
    data = eq.MatchingData.from_arrays(
        found.sample(50_000, seed=rng), columns, transfers=wages, transfer_is="wedge"
    )
    model = eq.MatchingModel.linear(eq.ETU, alpha="u", gamma="u + v")
    fit = eq.fit(model, data)
    within_errors(fit, {"alpha:u": 0.8, "gamma:u": -0.3, "gamma:v": 0.5, "transfer:sd": 0.4})
    close(eq.fit(model, data, estimator=eq.MLE(se="model")).se, fit.se, rtol=0.12)
    close(fit.bootstrap(100).se.iloc[:3], fit.se.iloc[:3], rtol=0.25)


@pytest.mark.slow
def test_etu_with_singles_and_an_estimated_tau():
    found, columns, rng = markets(lambda u, v: eq.ETU(u - 1, 0.5 * v, 2.0), singles=True)
    couples, *singles = found.sample(20_000, seed=rng)
    data = eq.MatchingData.from_arrays(couples, columns, singles=singles)
    fit = eq.fit(eq.MatchingModel.linear(eq.ETU, alpha="u", gamma="0 + v", tau="1"), data)
    within_errors(fit, {"alpha:Intercept": -1, "alpha:u": 1, "gamma:v": 0.5, "tau:Intercept": 2})
    table = fit.predict()
    alone = table["y"].isna()
    close(
        table.groupby(["market", "x"])["predicted"].sum(),
        (couples.sum(2) + singles[0]).ravel(),
        rtol=1e-9,
    )
    assert table["transfer"][alone].isna().all()


def test_a_progressive_tax():
    def taxed(alpha, gamma, rate):
        top = eq.LTU(alpha + 0.2 * rate, gamma, 1 / (2 - rate))
        return eq.intersection(eq.LTU(alpha, gamma, 0.5), top)

    found, columns, rng = markets(lambda u, v: taxed(u, -0.7 * v, 0.4))
    data = eq.MatchingData.from_arrays(found.sample(20_000, seed=rng), columns)
    model = eq.MatchingModel(
        lambda theta, cells: taxed(theta["u"] * cells["u"], theta["v"] * cells["v"], theta["rate"]),
        {"u": 0.5, "v": -0.5, "rate": 0.2},
    )
    within_errors(eq.fit(model, data), {"u": 1, "v": -0.7, "rate": 0.4})


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(0)
    x1, x2 = rng.integers(0, 3, (2, 600))
    table = pd.DataFrame(
        {"x1": x1, "x2": x2 / 2, "y1": np.clip(x1 + rng.integers(-1, 2, 600), 0, 2)}
    )
    table["y2"] = rng.integers(0, 2, 600)
    return table.assign(
        weight=rng.uniform(0.5, 2, 600), wage=x1 + rng.normal(size=600), own=np.arange(600)
    )


def test_couples_agree_with_their_table_of_cells(people):
    model = eq.MatchingModel.linear(eq.TU, phi="(x1 + x2):(y1 + y2) + I(abs(x1 - y1)):y2")
    couples = eq.MatchingData.from_couples(
        people.drop(columns="weight"), ["x1", "x2"], ["y1", "y2"]
    )
    assert "9 × 6 types" in repr(couples)
    cells = people.groupby(["x1", "x2", "y1", "y2"]).size().reset_index(name="count")
    cells = cells.assign(x=10 * cells["x1"] + cells["x2"], y=10 * cells["y1"] + cells["y2"])
    table = eq.MatchingData(cells, "x", "y", "count", absent="zero")
    first, second = eq.fit(model, couples), eq.fit(model, table)
    close(first.to_frame(), second.to_frame().loc[first.params.index], 1e-7)
    close(first.predict()["predicted"].sum(), 600, 1e-6)


def test_weighted_couples_with_wages_against_the_jackknife(people):
    model = eq.MatchingModel.linear(eq.TU, alpha="x1:y1", gamma="1 + x1:y1")

    def fit(table, **options):
        data = eq.MatchingData.from_couples(
            table, "x1", "y1", weight="weight", transfer="wage", transfer_is="wedge", cluster="own"
        )
        return eq.fit(model, data, **{"estimator": eq.MLE(se="robust")} | options)

    sample = people.iloc[:80]
    full = fit(sample)
    # The infinitesimal jackknife: each couple's weight is nudged in turn.
    nudged = [
        fit(sample.assign(weight=sample["weight"] * (1 + 1e-4 * (sample["own"] == k))), init=full)
        for k in range(80)
    ]
    effects = np.array([(other.params - full.params) / 1e-4 for other in nudged])
    close(full.se, np.sqrt((effects**2).sum(0)), rtol=1e-3)
    close(fit(sample, estimator=eq.MLE(se="cluster")).se, full.se * np.sqrt(80 / 79), rtol=1e-6)


def test_counterfactuals():
    found, columns, rng = markets(lambda u, v: eq.ETU(u, v), count=1, size=3)
    counts, u, v = found.sample(5000, seed=rng)[0], columns["u"][0], columns["v"][0]
    cells = pd.MultiIndex.from_product([list("abc"), list("pqr")], names=["he", "she"]).to_frame(
        index=False
    )
    cells = cells.assign(u=u.ravel(), v=v.ravel(), count=counts.ravel())
    model = eq.MatchingModel.linear(eq.ETU, alpha="scale(u)", gamma="v")
    fit = eq.fit(model, eq.MatchingData(cells, "he", "she", "count"))
    n = counts.sum(1) + np.array([100, -100, 0])

    def by_hand(theta):
        alpha = theta["alpha"][0] * (2 * u - u.mean()) / u.std(ddof=1)
        function = eq.ETU(alpha, theta["gamma"][0] * v)
        return eq.match(function, n, counts.sum(0), normalization=eq.Balanced(0.3))

    changed = cells.assign(u=2 * cells["u"]).iloc[::-1]
    table = fit.predict(
        changed,
        n={"a": n[0], "b": n[1]},
        normalization=eq.Balanced(0.3),
        interval=0.9,
        margins="known",
    )
    assert table.index.equals(changed.index) and list(table["he"]) == list(changed["he"])
    wanted = fit.delta_method(lambda theta: by_hand(theta).mu, level=0.9).to_numpy()[::-1]
    close(table[["predicted", "se", "lower", "upper"]], wanted, rtol=1e-7)
    close(table["transfer"], by_hand(fit.theta).transfers.ravel()[::-1], 1e-7)
    with pytest.raises(eq.InputError, match="totals must be equal"):
        fit.predict(n={"a": 1})
    assert len(fit.plot_matching().collections[0].get_offsets()) == 9


@pytest.mark.parametrize("averages", [False, True])
def test_markets_of_different_sizes_are_as_if_alone(averages):
    rng = np.random.default_rng(0)
    traits = [rng.normal(size=shape) for shape in ((2, 4), (4, 3))]
    counts = [rng.poisson(40 * np.exp(trait / 2)) for trait in traits]

    def function(theta, trait):
        # A mean over the cells would be spoilt by padding.
        return eq.ETU(theta * trait, 0.1 * (jnp.mean(trait) * trait if averages else trait))

    rule = eq.Mean(0.1) if averages else eq.Pin(-1, 3.0)
    if not averages:
        function = lambda theta, trait: eq.LTU(theta * trait, 0.0, 0.4 + 0.2 * (trait > 0))  # noqa: E731
    model = eq.MatchingModel(
        lambda theta, cells: function(theta, cells["trait"]), 0.5, normalization=rule
    )
    fit = eq.fit(model, eq.MatchingData.from_arrays(counts, {"trait": traits}))
    alone = [
        eq.match(
            function(fit.theta, trait), count.sum(1), count.sum(0), normalization=rule
        ).log_likelihood(count)
        for trait, count in zip(traits, counts)
    ]
    close(fit.log_likelihood, sum(alone), rtol=1e-10)


def test_types_keep_their_numbers_in_new_data():
    cells = pd.MultiIndex.from_product([list("abc"), [0, 1]], names=["x", "y"]).to_frame(
        index=False
    )
    cells["count"] = [10, 10, 10, 20, 10, 40]

    def build(theta, cells):
        return eq.NTU(jnp.append(0, theta)[cells["x"]] * cells["y"])

    fit = eq.fit(eq.MatchingModel(build, np.zeros(2)), eq.MatchingData(cells, "x", "y", "count"))
    without_b = cells.query("x != 'b'")
    close(fit.predict(without_b)["predicted"], without_b["count"], 1e-7)
