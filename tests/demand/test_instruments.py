"""First stages, warnings of weak instruments, robust sets, moments and sensitivity."""

import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pyblp
import pytest

import eqsolve as eq
from benchmarks import cereal, firms
from tests.support import SMALL_RULE, close
from tests.trials.demand import reference_instruments as iv

pytestmark = [pytest.mark.filterwarnings("error:The instruments are weak"), SMALL_RULE]
pyblp.options.verbose = False
MEAN = "1 + prices + hpwt + air + mpd + space"
Z = [f"demand_instruments{k}" for k in range(8)]
MARKETS, GOODS = 60, 4
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def weak(match=""):
    return pytest.warns(UserWarning, match=f"The instruments are weak.*{match}")


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The instruments are weak|The fit has not converged")
        return eq.fit(*arguments, **options)


@pytest.fixture(scope="module")
def cars():
    return pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION)


def logit(table, mean="1 + x + prices", se="robust", fit=eq.fit, **options):
    data, model = eq.DemandData(table), eq.DemandModel.logit(mean, **options)
    return fit(model, data, estimator=eq.GMM(se=se))


def mixed_shares(delta, x, sigma):
    odds = np.exp(delta[..., None] + sigma * x[..., None] * NODES)
    return odds / (1 + odds.sum(1, keepdims=True)) @ WEIGHTS


def simulated(seed, strength=0.5, sigma=0.0):
    """Two instruments move prices, and two more are functions of the traits in the market."""
    rng = np.random.default_rng(seed)
    x, xi, noise, first, second = rng.normal(size=(5, MARKETS, GOODS))
    xi = 0.3 * xi * np.sqrt((1 + first**2) / 2)
    prices = 2 + strength * (first + second) + xi + 0.2 * noise
    shares = mixed_shares(x - prices + xi, x, sigma)
    columns = {"shares": shares, "prices": prices, "x": x}
    columns |= dict(zip(Z, [first, second, x**2, x * (x.sum(1, keepdims=True) - x)]))
    markets, goods = np.indices(x.shape)
    columns |= {"market_ids": markets, "clustering_ids": markets // 2, "product_ids": goods}
    return pd.DataFrame({name: own.ravel() for name, own in columns.items()})


def log_odds(table):
    outside = 1 - table.groupby("market_ids")["shares"].transform("sum")
    return np.log(table["shares"] / outside).to_numpy()


def parts(table, *exogenous):
    """The excluded instruments and the exogenous terms."""
    z = table.filter(like="demand_instruments").to_numpy()
    return z, np.column_stack([np.ones(len(table)), *exogenous])


def check_set(pieces, statistic, critical, values, bounds=(), rtol=1e-6):
    """S equals its critical value at each end, and the set has the right verdict at the values."""
    for end in pieces.to_numpy().ravel():
        if np.isfinite(end) and end not in bounds:
            close(statistic(end), critical, rtol=rtol)
    assert [iv.holds(pieces, v) for v in values] == [statistic(v) <= critical for v in values]


def test_the_automobiles_first_stage_is_statsmodels(cars):
    robust, clustered = logit(cars, MEAN), logit(cars, MEAN, "cluster")
    assert list(robust.first_stage().index) == ["prices"]
    found = robust.first_stage().loc["prices", ["F", "conditional_F", "classical_F", "instruments"]]
    close(found, [36.24216163, 36.24216163, 47.89051759, 8], rtol=1e-9)
    close(clustered.first_stage()["F"], [15.87279818], rtol=1e-9)
    assert "F = 36.24 for prices" in robust.summary() and "WEAK" not in robust.summary()
    with pytest.warns(UserWarning, match="The set is empty: the model is rejected"):
        pieces = robust.robust_set("beta:prices")
    assert pieces.empty and list(pieces) == ["lower", "upper"]


def test_instruments_of_pure_noise_warn(cars, tmp_path):
    noise = cars.assign(**dict(zip(Z, np.random.default_rng(0).normal(size=(8, len(cars))))))
    with weak("for prices.*robust_set"):
        fit = logit(noise, MEAN)
    fit.save(tmp_path / "fit")
    assert "WEAK" in eq.load(tmp_path / "fit").summary()
    loaded = eq.load(tmp_path / "fit", eq.DemandModel.logit(MEAN), eq.DemandData(noise))
    for own in (fit, loaded, pickle.loads(pickle.dumps(fit))):
        with jax.enable_x64(False):
            assert own.robust_set("beta:prices").to_numpy().tolist() == [[-np.inf, np.inf]]
            close(own.first_stage(), fit.first_stage(), rtol=1e-10)
            close(own.sensitivity(), fit.sensitivity(), rtol=1e-7)


def test_few_clusters_do_not_hide_weak_instruments():
    table = simulated(0, 0.0).assign(clustering_ids=lambda own: own["market_ids"] % 4)
    with weak("undefined"):
        fit = eq.fit(
            eq.DemandModel.logit("1 + x + prices"),
            eq.DemandData(table),
            estimator=eq.GMM(1, "cluster"),
        )
    assert np.isnan(fit.first_stage().loc["prices", "F"])
    with pytest.raises(eq.InputError, match="more clusters"):
        fit.robust_set("beta:prices")


def test_two_terms_that_are_strong_only_alone():
    table = simulated(1).drop(columns=Z[2:4])
    table["ads"] = table["prices"] + np.random.default_rng(9).normal(size=len(table))
    options = {"endogenous": ["prices", "ads"], "absorb": ["product_ids", "market_ids"]}
    with weak("for ads"):
        found = logit(table, "x + prices + ads", "cluster", **options).first_stage()
    assert (found["F"] > 10).all() and (found["conditional_F"] < 4).all()
    dummies = [pd.get_dummies(table[name]) for name in options["absorb"]]
    (z, w), clusters = parts(table, table["x"], *dummies), table["clustering_ids"].to_numpy()
    for name, other in (("prices", "ads"), ("ads", "prices")):
        x, others = table[name].to_numpy(), table[[other]].to_numpy()
        wanted = iv.first_stage(x, z, w, clusters)
        wanted["conditional_F"] = iv.first_stage(x, z, w, clusters, others)["F"]
        close(found.loc[name, list(wanted)], list(wanted.values()), rtol=1e-8)


def test_fit_each_warns_once_with_a_count():
    tables = [simulated(k, strength) for k, strength in enumerate([0.0, 0.5, 0.0])]
    table = pd.concat(
        [own.assign(market_ids=own["market_ids"] + 100 * k, k=k) for k, own in enumerate(tables)],
        ignore_index=True,
    )
    with weak("in 2 of 3 fits") as caught:
        fits = logit(table, fit=lambda *both, **options: eq.fit_each(*both, by="k", **options))
    assert len(caught) == 1
    assert ["WEAK" in fits[k].summary() for k in range(3)] == [True, False, True]
    alone = logit(tables[1])
    close(fits[1].first_stage(), alone.first_stage(), rtol=1e-9)
    close(fits[1].robust_set("beta:prices"), alone.robust_set("beta:prices"), rtol=1e-9)


@pytest.mark.parametrize("se", ["robust", "cluster"])
def test_linear_sets_of_every_shape(se):
    shapes = set()
    for seed in range(16):
        table = simulated(seed, 0.5 if seed == 0 else 0.035)
        pieces = logit(table, se=se, fit=quietly).robust_set("beta:prices", level=0.99)
        shapes.add((len(pieces), bool(np.isinf(pieces.to_numpy()).any())))
        clusters = table["clustering_ids"].to_numpy() if se == "cluster" else None
        y, prices, (z, w) = log_odds(table), table["prices"].to_numpy(), parts(table, table["x"])
        check_set(
            pieces,
            lambda b: iv.s_statistic([(y - b * prices, z, w)], clusters),  # noqa: B023
            iv.critical_value(0.99, 4, w, clusters),
            np.tan(np.linspace(-1.5707, 1.5707, 60)),
            rtol=1e-9,
        )
    assert shapes >= {(1, False), (1, True), (2, True)}


@pytest.mark.parametrize("strength", [0.5, 0.03])
def test_an_exogenous_term_allows_for_a_weak_one(strength):
    table = simulated(2, strength)
    table["x"] += table["demand_instruments3"] / 100
    pieces = logit(table, fit=quietly).robust_set("beta:x")
    y, (z, w), (x, prices) = log_odds(table), parts(table), table[["x", "prices"]].to_numpy().T

    def statistic(b):
        def turned(a):
            error = np.cos(a) * (y - b * x) + np.sin(a) * prices
            return iv.s_statistic([(error, np.column_stack([z, x]), w)])

        return iv.least(turned, np.linspace(-1.6, 1.6, 81))

    assert len(pieces)
    check_set(pieces, statistic, iv.critical_value(0.95, 4, w), [-50, 0, 0.9, 1, 1.1, 2, 50])


def test_a_nested_logit_is_linear_in_rho():
    table = simulated(3).assign(nesting_ids=lambda own: own["product_ids"] // 2)
    table[Z[3]] = table.groupby(["market_ids", "nesting_ids"])["x"].transform("sum")
    model = eq.DemandModel.nested_logit("1 + x + prices")
    fit = eq.fit(model, eq.DemandData(table), estimator=eq.GMM(se="robust"))
    nests = table.groupby(["market_ids", "nesting_ids"])["shares"].transform("sum")
    within, prices = np.log(table["shares"] / nests).to_numpy(), table["prices"].to_numpy()
    y, (z, w) = log_odds(table), parts(table, table["x"])
    found = fit.first_stage(nonlinear=True)
    assert list(found.index) == ["prices", "rho"] and list(fit.first_stage().index) == ["prices"]
    wanted = [iv.first_stage(within, z, w, None, own)["F"] for own in (None, prices[:, None])]
    close(found.loc["rho", ["F", "conditional_F"]], wanted, rtol=1e-7)

    def statistic(b, rho):
        return iv.s_statistic([(y - b * prices - rho * within, z, w)])

    critical, rhos, slopes = (
        iv.critical_value(0.95, 3, w),
        np.linspace(0, 0.99, 34),
        np.r_[-3:1:41j],
    )
    pieces = fit.robust_set("rho")
    assert pieces["lower"].tolist() == [0]
    of_rho = lambda rho: iv.least(lambda b: statistic(b, rho), slopes)  # noqa: E731
    check_set(pieces, of_rho, critical, rhos[::4], bounds=[0], rtol=1e-4)
    pieces = fit.robust_set("beta:prices")
    assert len(pieces) == 1
    of_price = lambda b: iv.least(lambda rho: statistic(b, rho), rhos)  # noqa: E731
    check_set(pieces, of_price, critical, slopes[::5], rtol=1e-4)


def mixed(table, fit=eq.fit, **method):
    model = eq.DemandModel.mixed_logit("1 + x + prices", random="0 + x", sigma=[1.0])
    data = eq.DemandData(table, eq.GaussHermite(7))
    return fit(model, data, estimator=eq.GMM(se="robust"), method=eq.Nested(**method))


def inverted(table, sigma):
    shares, x = (table[name].to_numpy().reshape(MARKETS, GOODS) for name in ("shares", "x"))
    delta = np.log(shares)
    while np.abs(step := np.log(shares / mixed_shares(delta, x, sigma))).max() > 1e-12:
        delta += step
    return delta.ravel()


def test_sets_in_a_mixed_logit():
    table = simulated(4, sigma=1.0)
    fit, (z, w), prices = mixed(table), parts(table, table["x"]), table["prices"].to_numpy()
    critical = iv.critical_value(0.95, 3, w)

    def of_sigma(sigma):
        delta = inverted(table, sigma)
        return iv.least(lambda b: iv.s_statistic([(delta - b * prices, z, w)]), np.r_[-3:1:21j])

    def of_price(b):
        at = lambda sigma: iv.s_statistic([(inverted(table, sigma) - b * prices, z, w)])  # noqa: E731
        return iv.least(at, np.linspace(0, 2, 9))

    pieces = fit.robust_set("sigma:x")
    close(pieces.iloc[0], -pieces.iloc[1, ::-1], rtol=1e-4)  # the sign of sigma means nothing
    check_set(pieces, of_sigma, critical, [0, 0.5, 1, 2], rtol=1e-4)
    check_set(fit.robust_set("beta:prices"), of_price, critical, [-2, -1, 0], rtol=1e-4)
    held = mixed(table, fixed={"sigma:x": 1.0})
    at_one = lambda b: iv.s_statistic([(inverted(table, 1.0) - b * prices, z, w)])  # noqa: E731
    check_set(held.robust_set("beta:prices"), at_one, iv.critical_value(0.95, 4, w), [-2, -1, 0])
    assert list(held.first_stage(nonlinear=True).index) == ["prices"]
    assert not held.sensitivity().loc["sigma:x"].any() and held.moments().jacobian["sigma:x"].all()
    with pytest.raises(eq.InputError, match="is fixed"):
        held.robust_set("sigma:x")
    with pytest.raises(eq.InputError, match="Did you mean 'beta:prices'"):
        fit.robust_set("prices")
    with pytest.raises(eq.InputError, match="between 0 and 1"):
        fit.robust_set("beta:prices", 95)


def test_a_nonlinear_parameter_with_no_instrument_of_its_own():
    table = simulated(5, sigma=1.0)
    table[Z[0]] += table[Z[1]]
    table[Z[1:4]] = np.random.default_rng(50).normal(size=(len(table), 3))
    with weak("for sigma:x"):
        fit = mixed(table, bounds={"sigma:x": (0.1, None)})
    assert fit.first_stage().loc["prices", "F"] > 100
    assert fit.robust_set("sigma:x").to_numpy().tolist() == [[0.1, np.inf]]
    # Sigma and the price's coefficient grow together, until no market can be solved.
    ((lower, upper),) = fit.robust_set("beta:prices").to_numpy()
    assert lower == -np.inf and -1 < upper < 0


def test_a_derivative_that_vanishes_has_no_first_stage():
    fit = mixed(simulated(4, sigma=1.0), quietly, bounds={"sigma:x": (0, 1e-300)}, max_steps=0)
    assert fit.first_stage(nonlinear=True).loc["sigma:x"].isna().all()
    assert "sigma:x" not in fit.summary().split("First stage")[1].splitlines()[0]


def test_sensitivity_predicts_a_refit(cars):
    """Adding h z to the mean utilities adds h Zᵀz / N to the moments, and 2SLS is linear."""
    shuffled = cars.sample(frac=1, random_state=0).assign(shift=lambda own: -0.01 * own[Z[2]])
    data, one_step = eq.DemandData(shuffled), eq.GMM(1, "robust")
    fit = eq.fit(eq.DemandModel.logit(MEAN), data, estimator=one_step)
    names = [*Z, "Intercept", "hpwt", "air", "mpd", "space"]
    z = shuffled.assign(Intercept=1.0)[names]
    found = fit.moments()
    assert list(found.values.index) == names
    close(found.values, z.T @ fit.xi / len(z), 1e-10)
    close(found.weights @ (z.T @ z / len(z)), np.eye(13), 1e-7)
    options = {"offset": "shift", "endogenous": ["prices", "shift"]}
    moved = eq.fit(eq.DemandModel.logit(MEAN, **options), data, estimator=one_step)
    close(fit.sensitivity() @ (z.T @ -shuffled["shift"] / len(z)), moved.params - fit.params, 1e-9)
    offset = eq.fit(eq.DemandModel.logit(MEAN, offset="mpg"), data, estimator=one_step)
    close(offset.moments().values["mpg"], shuffled["mpg"] @ offset.xi / len(z), 1e-10)


def test_a_likelihood_has_no_moments():
    model = eq.DemandModel.logit("1 + x", endogenous=())
    fit = eq.fit(model, eq.DemandData(simulated(0)), estimator=eq.MLE(se="robust"))
    for method in (fit.first_stage, fit.moments, fit.sensitivity, lambda: fit.robust_set("beta:x")):
        with pytest.raises(eq.InputError, match=r"eq\.GMM"):
            method()


def agree_with_pyblp(fit, theirs, order):
    """`order` has our labels in PyBLP's order of parameters."""
    found = fit.moments()
    sd = np.sqrt(np.diag(found.covariance))
    close(found.values / sd, theirs.moments.ravel() / sd, 1e-7)
    close(found.jacobian[order] / sd[:, None], theirs.moments_jacobian / sd[:, None], 1e-7, 1e-6)
    close(found.weights * np.outer(sd, sd), theirs.W * np.outer(sd, sd), 1e-6, 1e-6)
    close(found.covariance / np.outer(sd, sd), theirs.moments_covariances / np.outer(sd, sd), 1e-6)
    scale = sd / fit.se[order].to_numpy()[:, None]
    close(fit.sensitivity().loc[order] * scale, theirs.parameter_sensitivity * scale, 1e-4)


@pytest.mark.slow
def test_nevos_moments_are_pyblps_and_his_fit_does_not_warn():
    products, agents = cereal.tables()
    data = eq.DemandData(products, agents)
    assert "WEAK" not in eq.fit(cereal.MODEL, data).summary()
    fit = eq.fit(cereal.MODEL, data, estimator=eq.GMM(1))
    mean = pyblp.Formulation("0 + prices", absorb="C(product_ids)")
    random, demographics = map(pyblp.Formulation, (cereal.RANDOM, cereal.DEMOGRAPHICS))
    theirs = pyblp.Problem((mean, random), products, demographics, agents).solve(
        fit.theta["sigma"], fit.theta["pi"], method="1s", optimization=pyblp.Optimization("return")
    )
    agree_with_pyblp(fit, theirs, [*fit.params.index[1:], "beta:prices"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*raised to the floor")
def test_the_moments_of_supply_are_pyblps():
    data, problem = firms.automobiles()
    fit = quietly(firms.JOINT, data, estimator=eq.GMM(1, "cluster"), method=eq.Nested(max_steps=0))
    theirs = firms.at_the_start(problem, W_type="clustered", se_type="clustered")
    kinds = ("sigma", "pi", "beta", "cost")
    order = [label for kind in kinds for label in fit.params.index if label.startswith(kind)]
    agree_with_pyblp(fit, theirs, order)


def test_a_supply_side():
    """Under the logit with single-product firms, the markup is −1 / (α (1 − s))."""
    rng = np.random.default_rng(6)
    x, cost, xi, omega = rng.normal(size=(4, MARKETS, GOODS)) * np.c_[[1, 1, 0.3, 0.1]][..., None]
    prices = 3 + 0 * x
    for _ in range(200):
        shares = mixed_shares(1 + x - prices + xi, x, 0.0)
        prices = (prices + 2 + 0.3 * cost + 0.5 * shares + omega + 1 / (1 - shares)) / 2
    markets, goods = np.indices(x.shape)
    columns = {"market_ids": markets, "firm_ids": goods, "shares": shares, "prices": prices}
    rivals = x.sum(1, keepdims=True) - x
    columns |= {"x": x, "w": cost, Z[0]: cost, Z[1]: rivals}
    columns |= {"supply_instruments0": x, "supply_instruments1": rivals}
    table = pd.DataFrame({name: own.ravel() for name, own in columns.items()})
    fit = logit(table, supply=eq.Supply("1 + w + shares"))
    (z, w), y = parts(table, table["x"]), log_odds(table)
    zs, ws = table.filter(like="supply_").to_numpy(), parts(table, table["w"])[1]
    prices, shares = prices.ravel(), shares.ravel()
    wanted = [iv.first_stage(prices, z, w)["F"], iv.first_stage(shares, zs, ws)["F"]]
    for nonlinear in (False, True):
        close(
            fit.first_stage(nonlinear=nonlinear).loc[["prices", "cost:shares"], "F"], wanted, 1e-7
        )

    def statistic(alpha, gamma):
        omega = prices + 1 / (alpha * (1 - shares)) - gamma * shares
        return iv.s_statistic([(y - alpha * prices, z, w), (omega, zs, ws)])

    critical = iv.critical_value(0.95, 3, w)
    pieces = fit.robust_set("beta:prices")
    assert len(pieces) == 1
    of_alpha = lambda a: iv.least(lambda g: statistic(a, g), np.r_[-5:5:41j])  # noqa: E731
    check_set(pieces, of_alpha, critical, [-3, -1, -0.5], rtol=1e-4)
    of_gamma = lambda g: iv.least(lambda a: statistic(a, g), np.r_[-3:-0.2:41j])  # noqa: E731
    check_set(fit.robust_set("cost:shares"), of_gamma, critical, [-2, 0.5, 3], rtol=1e-4)


def uneven_markets():
    """Simulated: 24 markets of 4 to 8 goods, with 30 clusters that cross them."""
    rng = np.random.default_rng(1)
    sizes = rng.integers(4, 9, 24)
    goods, rows = np.concatenate([rng.permutation(8)[:size] for size in sizes]), sizes.sum()
    table = pd.DataFrame({"market_ids": np.arange(24).repeat(sizes), "product_ids": goods})
    table = table.assign(firm_ids=goods % 3, brand=goods % 4)
    table = table.assign(clustering_ids=rng.integers(0, 30, rows), x=rng.normal(size=rows))
    xi = 0.4 * rng.normal(size=rows)
    table[Z[:3]] = rng.normal(size=(3, rows)).T
    table["prices"] = 3 + 0.3 * table[Z[:3]].sum(axis=1) + 0.5 * xi + 0.1 * rng.normal(size=rows)
    odds = np.exp(2 - 1.5 * table["prices"] + 0.5 * table["x"] + xi + 0.2 * table["brand"])
    table["shares"] = odds / (1 + odds.groupby(table["market_ids"]).transform("sum"))
    return table.sample(frac=1, random_state=0)


def test_an_end_of_a_set_is_not_left_at_a_local_minimum():
    """At the upper end S has minima near sigma = 0.75 and 1.15. The end is from a fine grid."""
    table = uneven_markets().assign(**{Z[3]: lambda own: own["x"] ** 2})
    delta = 2 - 1.5 * table["prices"] + 0.5 * table["x"]
    delta += 0.3 * np.random.default_rng(71).normal(size=len(table))
    odds = pd.DataFrame(np.exp(delta.to_numpy()[:, None] + 0.8 * table[["x"]].to_numpy() * NODES))
    totals = 1 + odds.groupby(table["market_ids"].to_numpy()).transform("sum")
    data = eq.DemandData(
        table.assign(shares=(odds / totals).to_numpy() @ WEIGHTS), eq.GaussHermite(7)
    )
    model = eq.DemandModel.mixed_logit(
        "0 + prices + x", random="0 + x", sigma=[0.5], absorb="brand"
    )
    fit = quietly(model, data, estimator=eq.GMM(se="cluster"))
    close(fit.robust_set("beta:prices"), [[-1.5948, -1.3881]], 1e-4)


def test_a_set_stops_where_a_cost_reaches_zero():
    """One instrument of supply is invalid, and S exceeds its critical value up to that edge."""
    table = uneven_markets().assign(prices=lambda own: own["prices"] + 1)
    table["w"] = np.random.default_rng(0).normal(size=len(table))
    table[["supply_instruments0", "supply_instruments1"]] = table[[Z[0], "x"]].to_numpy()
    model = eq.DemandModel.logit(
        "0 + prices + x", absorb="brand", supply=eq.Supply("1 + w", log=True)
    )
    options = {"estimator": eq.GMM(se="cluster"), "init": {"beta:prices": -1.5}}
    fit = quietly(model, eq.DemandData(table), **options)
    with pytest.warns(UserWarning, match="set is empty"):
        assert fit.robust_set("beta:prices").empty
