"""Further outcomes in the likelihood, against plain NumPy."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import stats

import eqsolve as eq
from tests.matching import household_reference as reference

Z = np.array([[0.5, -0.2, 0.1], [-0.7, 1, -0.5]])
close = np.testing.assert_allclose


def build(theta, cells):
    return eq.ITU.from_utilities(lambda t: (theta[0] * cells["z"] + jnp.log(t), jnp.log(1 - t)))


def spending(theta, couple):
    """It is NaN at the number that stands in for a blank."""
    error = jnp.log(couple["spent"] - 2) - theta[1] * jnp.log(couple.bargain)
    return -((error / 0.3) ** 2) / 2 - np.log(0.3 * np.sqrt(2 * np.pi))


MODEL = eq.MatchingModel(build, np.array([0.0, 0.5]), outcomes=spending)


def log_mass(theta):
    return lambda a, b: -np.logaddexp(-a - theta[0] * Z, -b)


def solved(theta, counts):
    counts = counts.reshape(2, 3)
    a, b = reference.equilibrium(log_mass(theta), counts.sum(1), counts.sum(0), singles=False)
    return a, b, np.exp(log_mass(theta)(a, b) - a - theta[0] * Z).ravel()


def simulated(rng, cell):
    share = solved([1.0], np.array([3.0, 2, 3, 1, 4, 2]))[2][cell]
    spent = 2 + share * rng.lognormal(0, 0.3, len(cell))
    spent[1::4] = np.nan
    return pd.DataFrame({"x": cell // 3, "y": cell % 3, "z": Z.ravel()[cell], "spent": spent})


def reference_of(table, theta, counts, weights):
    """The log-likelihood, the step left, and the influence of a household and of each outcome."""
    cell = (3 * table["x"] + table["y"]).to_numpy()
    logs = np.log(table["spent"].to_numpy() - 2)

    def densities(theta, share):
        return np.nan_to_num(stats.norm.logpdf(logs, theta[1] * np.log(share[cell]), 0.3))

    def likelihood(theta, numbers):
        a, b, share = solved(theta, numbers[:6])
        matches = reference.match_likelihood(log_mass(theta), a, b, numbers[:6])
        return matches + numbers[6:] @ densities(theta, share)

    numbers = np.append(counts, weights)
    step, influence = reference.influence(likelihood, theta, numbers)
    return likelihood(theta, numbers), step, influence[:6], weights[:, None] * influence[6:]


def test_couples_with_weights_blanks_and_clusters():
    rng = np.random.default_rng(0)
    cell = np.repeat(np.arange(6), [7, 5, 6, 3, 9, 4])
    table = simulated(rng, cell).assign(w=rng.uniform(1, 3, 34), town=rng.integers(9, size=34))
    data = eq.MatchingData.from_couples(
        table.sample(frac=1, random_state=0), "x", "y", weight="w", cluster="town"
    )

    def by_traits(theta, cells):
        return build(theta, {"z": jnp.asarray(Z)[cells["x"], cells["y"]]})

    model = eq.MatchingModel(by_traits, np.array([0.0, 0.5]), outcomes=spending)
    fit = eq.fit(model, data, estimator=eq.MLE(se="cluster"))
    weights = (table["w"] / table["w"].mean()).to_numpy()
    value, step, of_count, of_outcome = reference_of(
        table, fit.params.to_numpy(), np.bincount(cell, weights), weights
    )
    scores = pd.DataFrame(weights[:, None] * of_count[cell] + of_outcome)
    sums = scores.groupby(table["town"]).sum()
    assert fit.converged
    close(fit.log_likelihood, value, rtol=1e-9)
    close(step / fit.se, 0, atol=1e-4)
    close(fit.se, np.sqrt((sums**2).sum() * len(sums) / (len(sums) - 1)), rtol=2e-3)
    assert "25 rows with spent" in str(fit.summary())


@pytest.fixture(scope="module")
def cells():
    return simulated(np.random.default_rng(1), np.arange(6)).assign(n=[70, 50, 60, 30, 90, 40])


def data_of(table, **options):
    return eq.MatchingData(table, "x", "y", "n", **options)


def test_cells_under_each_kind_of_error(cells, tmp_path):
    counts, data = cells["n"].to_numpy(float), data_of(cells)
    fit = eq.fit(MODEL, data)
    theta = fit.params.to_numpy()
    _, step, of_count, of_outcome = reference_of(cells, theta, counts, np.ones(6))
    total = counts @ of_count
    close(step / fit.se, 0, atol=1e-4)
    close(fit.se**2, counts @ of_count**2 - total**2 / 340 + (of_outcome**2).sum(0), rtol=1e-3)
    fitted = np.exp(log_mass(theta)(*solved(theta, counts)[:2])).ravel()
    close(fit.deviance, 2 * counts @ np.log(counts / fitted), rtol=1e-7)
    close(fit.predict(cells.drop(columns="spent"))["predicted"], fitted, rtol=1e-8)
    shown, share = fit.predict(), solved(theta, counts)[2]
    close(shown[["bargain", "pareto_weight"]].T, [share, share], rtol=1e-8)
    scores = (counts - fitted)[:, None] * of_count + of_outcome
    close(eq.fit(MODEL, data, estimator=eq.MLE(se="cells")).se ** 2, (scores**2).sum(0), rtol=1e-3)

    close(pickle.loads(pickle.dumps(fit)).predict()["predicted"], fitted, rtol=1e-8)
    fit.save(tmp_path / "fit.eqsolve")
    close(eq.load(tmp_path / "fit.eqsolve", MODEL, data).params, theta)
    with pytest.raises(eq.InputError):
        eq.load(tmp_path / "fit.eqsolve", eq.MatchingModel(build, np.zeros(2)), data)


@pytest.mark.parametrize(
    ("outcomes", "data", "estimator", "message"),
    [
        (spending, {}, eq.MLE(se="model"), 'Use se="robust"'),
        (spending, {}, eq.GMM(), "need estimator=eq.MLE"),
        (spending, {"transfer": "spent"}, None, "cannot be combined with transfer="),
        ("spent", {}, None, "must be a function"),
        (lambda theta, couple: couple.bargain, {}, None, "reads no column"),
        (lambda theta, couple: couple["spend"], {}, None, "no column 'spend'"),
        (lambda theta, couple: couple.spent, {}, None, r"write couple\['spent'\]"),
        (lambda theta, couple: theta * couple["spent"], {}, None, r"shape \(\)"),
        (lambda theta, couple: couple["blank"], {}, None, "No row has all of blank"),
    ],
)
def test_refusals(cells, outcomes, data, estimator, message):
    model = eq.MatchingModel(build, np.zeros(2), outcomes=outcomes)
    with pytest.raises(eq.InputError, match=message):
        eq.fit(model, data_of(cells.assign(blank=np.nan), **data), estimator=estimator)


def taxed(theta, cells):
    return eq.LTU(theta[0] * cells["z"], theta[1] * cells["z"] ** 2, 0.4)


def wage(theta, couple):
    return norm.logpdf(couple["wage"], couple.paid, jnp.exp(theta[2]))


@pytest.fixture(scope="module")
def labour():
    """Two uneven markets with singles, and wages in most cells."""
    rng, tables = np.random.default_rng(2), []
    for name, shape in (("north", (6, 6)), ("south", (6, 5))):
        z = rng.normal(0, 0.6, shape)
        market = eq.match(taxed([1, -0.5], {"z": z}), *map(np.ones, shape), singles=True)
        counts, *singles = market.sample(3000, seed=rng)
        paid = np.where(rng.random(shape) < 0.8, market.paid + rng.normal(0, 0.2, shape), np.nan)
        table = reference.table_of(counts, np.concatenate(singles), z=z, wage=paid)
        tables.append(table.assign(market=name))
    return pd.concat(tables).rename(columns={"count": "n"})


@pytest.mark.slow
def test_a_wage_as_an_outcome_is_the_likelihood_of_transfers(labour):
    options = {"market": "market", "singles": True}
    with_wages = data_of(labour, transfer="wage", transfer_is="paid", **options)
    expected = eq.fit(eq.MatchingModel(taxed, np.zeros(2)), with_wages)
    halves = [
        lambda theta, couple, k=k: wage(theta, couple) + 0 * couple[k] for k in ("odd", "even")
    ]
    is_odd = np.where(labour["x"] % 2 == 1, 1, np.nan)
    table = labour.assign(odd=is_odd, even=np.where(np.isnan(is_odd), 1, np.nan))
    found = eq.fit(eq.MatchingModel(taxed, np.zeros(3), outcomes=halves), data_of(table, **options))
    sd = np.exp(found.params.iloc[2])
    close([*found.params[:2], sd], expected.params, rtol=1e-6)
    close(found.se * [1, 1, sd], expected.se, rtol=1e-5)
    close(found.log_likelihood, expected.log_likelihood, rtol=1e-10)
    new = labour.assign(z=labour["z"] / 2)
    welfare = [own.counterfactual(new, interval=0.95).welfare["se"] for own in (found, expected)]
    close(*welfare, rtol=1e-5)
    close(found.bootstrap(200, seed=0).se, found.se, rtol=0.2)


@pytest.mark.slow
def test_one_of_many_fits_keeps_its_outcomes(labour, tmp_path):
    model = eq.MatchingModel(taxed, np.zeros(3), outcomes=wage)
    part = eq.fit_each(model, data_of(labour, market="market", singles=True))["north"]
    data = data_of(labour[labour["market"] == "north"], market="market", singles=True)
    alone = eq.fit(model, data)
    close(part.se, alone.se, rtol=1e-6)
    close(part.predict(interval=0.95)["se"], alone.predict(interval=0.95)["se"], rtol=1e-5)
    part.save(tmp_path / "part.eqsolve")
    close(eq.load(tmp_path / "part.eqsolve", model, data).params, alone.params, rtol=1e-6)


def test_singles_have_no_outcomes():
    table = reference.table_of(np.ones((2, 3)), np.ones(5), z=Z).assign(spent=3.0)
    with pytest.raises(eq.InputError, match="Singles have the outcome spent"):
        eq.fit(MODEL, eq.MatchingData(table, "x", "y", "count", singles=True))
