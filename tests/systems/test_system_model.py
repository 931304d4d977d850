"""`SystemModel` on a logit with an outside option, where GMM is linear and has a closed form.

The random trials compare a model with no closed form against NumPy.
"""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import eqsolve as eq
from tests.support import close

START = {"a": 0.0, "b": 0.0}


def table_of(markets=30, goods=3, noise=0.3):
    rng, rows = np.random.default_rng(0), markets * goods
    table = pd.DataFrame({"market": np.arange(markets).repeat(goods), "x": rng.normal(size=rows)})
    table["good"] = np.tile(list("abcdef")[:goods], markets)
    odds = np.exp(-1 + 0.5 * table["x"] + noise * rng.normal(size=rows))
    return table.assign(
        odds=odds, share=odds / (1 + odds.groupby(table["market"]).transform("sum"))
    )


def build(theta, market):
    def shares(p):
        odds = jnp.exp(p + theta["a"] + theta["b"] * market["x"])
        return odds / (1 + odds.sum())

    return eq.System(shares, market["share"], normalization=None)


def moments(theta, market, p):
    return p[:, None] * market["x"][:, None] ** jnp.arange(3)


TABLE, MODEL = table_of(), eq.SystemModel(build, START, moments=moments)
DATA = eq.SystemData(TABLE)


def closed_form(table, steps=2):
    y, z = np.log(table["odds"].to_numpy()), table["x"].to_numpy()[:, None] ** np.arange(3)
    weights, slopes = np.eye(3), z.T @ z[:, :2]
    for _ in range(steps):
        theta = np.linalg.solve(slopes.T @ weights @ slopes, slopes.T @ weights @ z.T @ y)
        weights = np.linalg.inv(np.cov(z.T * (y - z[:, :2] @ theta)))
    return theta


@pytest.fixture(scope="module")
def fit():
    return eq.fit(MODEL, DATA)


def test_the_estimate_is_linear_gmm(fit):
    assert fit.converged
    close(fit.params, closed_form(TABLE), 1e-8)
    close(
        fit.predict()["p"],
        np.log(TABLE["odds"]) - fit.params["a"] - fit.params["b"] * TABLE["x"],
        1e-8,
    )


def test_data_without_noise_give_the_truth():
    found = eq.fit(MODEL, eq.SystemData(table_of(noise=0)))
    assert found.converged
    close(found.params, [-1, 0.5], 1e-9)


@pytest.mark.parametrize("units", [[1e-9] * 3, [1e9] * 3, [1e-6, 1, 1e7]])
def test_the_moments_units_do_not_matter(fit, units):
    model = eq.SystemModel(build, START, moments=lambda *a: moments(*a) * np.array(units))
    found = eq.fit(model, DATA)
    assert found.converged
    close(found.params, fit.params, 0.2 * fit.se.min() if len(set(units)) > 1 else 1e-8)


def test_each_group_gets_its_own_estimate():
    table = TABLE.assign(half=TABLE["market"] % 2)
    fits = eq.fit_each(MODEL, eq.SystemData(table), by="half")
    close(fits.params, [closed_form(own) for _, own in table.groupby("half")], 1e-8)
    odd = table[table["half"] == 1]
    alone = eq.fit(MODEL, eq.SystemData(odd))
    close(fits[1].j_test(), alone.j_test(), rtol=1e-6)
    pd.testing.assert_frame_equal(fits[1].predict(interval=0.9), alone.predict(interval=0.9))


def test_a_fit_is_a_value(fit, tmp_path):
    scale = np.ones(1)
    model = eq.SystemModel(
        lambda theta, market: build(theta | {"b": theta["b"] * scale[0]}, market),
        START,
        moments=moments,
    )
    found = eq.fit(model, DATA)
    scale[0] = 2
    close(found.predict()["p"], fit.predict()["p"], 1e-8)
    close(pickle.loads(pickle.dumps(fit)).predict()["p"], fit.predict()["p"], 1e-8)
    fit.save(path := tmp_path / "fit.eqsolve")
    assert eq.load(path).j_test() == fit.j_test()
    close(
        eq.load(path, MODEL, eq.SystemData(TABLE[::-1])).predict()["p"][::-1],
        fit.predict()["p"],
        1e-8,
    )
    with pytest.raises(eq.InputError, match="not made with this model"):
        eq.load(path, model, DATA)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: eq.SystemData(TABLE, good="place"), "no column 'place'"),
        (lambda: eq.SystemData(TABLE, market="city"), "no column 'city'"),
        (lambda: eq.SystemData(TABLE.drop(columns="market")), "A good repeats"),
        (lambda: eq.SystemModel(build, START), "exactly one"),
        (lambda: eq.fit(MODEL, TABLE), "needs eq.SystemData"),
        (lambda: eq.fit(MODEL, eq.SystemData(TABLE.drop(columns="x"))), "no column 'x'"),
        (lambda: eq.fit(MODEL, eq.SystemData(TABLE.assign(x=np.nan))), "'x' is NaN"),
        (lambda: eq.fit(MODEL, eq.SystemData(TABLE.astype({"x": str}))), "should hold numbers"),
        (lambda: eq.fit(MODEL, DATA, estimator=eq.MLE()), "fitted by eq.GMM"),
        (lambda: eq.fit(MODEL, DATA, estimator=eq.GMM(se="cells")), "no se='cells'"),
        (lambda: eq.fit(MODEL, DATA, estimator=eq.GMM(se="cluster")), "needs clusters"),
        (lambda: changed(moments=lambda t, m, p: p), "too few moments"),
        (lambda: changed(moments=lambda t, m, p: p.sum()), "goods × moments"),
        (lambda: changed(log_likelihood=moments), "one log-density"),
        (lambda: changed(lambda t, m: (jnp.exp, m["share"])), "must return an eq.System"),
        (lambda: changed(lambda t, m: eq.System(jnp.exp, np.ones(4))), "3 rows"),
        (lambda: changed(lambda t, m: eq.System(np.exp, m["share"])), "jax.numpy"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(eq.InputError, match=message):
        make()


def changed(own=build, table=TABLE, **function):
    return eq.fit(
        eq.SystemModel(own, START, **function or {"moments": moments}), eq.SystemData(table)
    )


def test_a_missing_normalization_is_refused():
    def closed(theta, market):
        shares = market["share"] / market["share"].sum()
        return eq.System(
            lambda p: jax.nn.softmax(p + theta["b"] * market["x"]), shares, normalization=None
        )

    with pytest.raises(eq.InputError, match="not determined"):
        changed(closed)


@pytest.mark.slow
@pytest.mark.parametrize("holds_at_the_start", [False, True])
def test_a_needless_normalization_is_refused(holds_at_the_start):
    def pinned(theta, market):
        return eq.System(build(theta, market).Q, market["share"])

    with pytest.raises(eq.InputError, match="normalization=None"):
        changed(pinned, TABLE.assign(share=0.25) if holds_at_the_start else TABLE)


@pytest.mark.slow
def test_faults_of_the_moments_are_named():
    with pytest.raises(eq.InputError, match=r"moments 0, 3 .* is singular"):
        changed(moments=lambda t, m, p: jnp.column_stack([moments(t, m, p), 2 * p]))
    with pytest.raises(eq.InputError, match=r"NaN or infinity in rows 1 \(market=0, good=b\)"):
        changed(moments=lambda t, m, p: moments(t, m, p) * jnp.log(m["x"])[:, None])
    with pytest.warns(RuntimeWarning, match="disagrees with its values"):
        changed(moments=lambda t, m, p: moments(t, m, p + jax.lax.stop_gradient(p) / 2))


@pytest.mark.slow
def test_other_routes_reach_the_same_estimate():
    wanted = closed_form(TABLE, steps=1)
    loss = eq.objective(MODEL, DATA)
    at = dict(zip(START, wanted))
    close(jax.tree.leaves(jax.grad(loss)(at)), [0, 0], 1e-7)
    assert loss.to_fit(at).converged
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):  # of float32
        single = eq.objective(MODEL, DATA)(START)
    close(single, loss(START), rtol=1e-3)
    found = eq.fit(MODEL, DATA, estimator=eq.GMM(steps=1), method=eq.Nested(optax.lbfgs()))
    close(found.params, wanted, 1e-4)


@pytest.mark.slow
def test_a_new_order_of_goods_is_noticed_where_it_matters(fit):
    close(fit.predict(TABLE[::-1])["p"][::-1], fit.predict()["p"], 1e-8)
    shift = np.array([0.0, 0.1, 0.2])

    def by_position(theta, market):
        Q = build(theta, market).Q
        return eq.System(lambda p: Q(p + shift), market["share"], normalization=None)

    found = changed(by_position)
    with pytest.warns(UserWarning, match="another order"):
        found.predict(TABLE[::-1])


def test_the_bootstrap_solves_each_replicates_prices(fit):
    draws = fit.bootstrap(4)
    prices = draws.apply(lambda own: own.predict()["p"].iloc[0]).params["value"]
    close(prices, np.log(TABLE["odds"][0]) - draws.params @ [1, TABLE["x"][0]], 1e-8)
    assert prices.std() > 1e-3


def test_a_statistic_gets_texts_their_codes_and_floats(fit):
    new, p = TABLE.assign(age=np.int8(100), flag=True), fit.predict()["p"]

    def sums(after):
        goods = after["good"]
        masks = [goods.codes == 1, goods == "b", goods != "a", np.isin(goods, ["b"])]
        masks += [jnp.equal(goods.codes, 1)]
        others = [after["age"] ** 2, after["flag"] + after["flag"]]
        return [(after["p"] * own).sum() for own in masks + others]

    second, later = p[TABLE["good"] == "b"].sum(), p[TABLE["good"] != "a"].sum()
    wanted = [second, second, later, second, second, 1e4 * p.sum(), 2 * p.sum()]
    close(fit.predict(new, statistic=sums)["estimate"], wanted, 1e-5)


def test_the_baseline_follows_the_new_rows(fit):
    def change(after):
        return jnp.abs(after["p"] - after["baseline"]["p"]).max()

    close(fit.predict(TABLE.sample(frac=1, random_state=0), statistic=change), 0, 1e-8)
    with pytest.warns(UserWarning, match="do not correspond"):
        fit.predict(TABLE.assign(market=TABLE["market"] + 100), statistic=change)


def test_the_baseline_has_just_the_new_markets(fit):
    def change(after):
        return after["p"].mean() - after["baseline"]["p"].mean()

    def by_row(after):
        return after["p"] - after["baseline"]["p"]

    p = fit.predict()["p"]
    for markets in ([7], [20, 3, 7]):
        new = TABLE[TABLE["market"].isin(markets)].sample(frac=1, random_state=1)
        found = fit.predict(new.assign(x=new["x"] + 1), statistic=by_row, interval=0.9)
        close(found[["estimate", "se"]], [[-fit.params["b"], fit.se["b"]]] * len(new), 1e-8)
    with pytest.warns(UserWarning, match="no rows for market 99"):
        found = fit.predict(new.replace({"market": {20: 99}}), statistic=change)
    close(found, p[new.index].mean() - p[TABLE["market"].isin([3, 7])].mean(), 1e-8)
    fewer = new[new["good"] != "a"]
    wanted = fit.predict(fewer)["p"].mean() - p[new.index].mean()
    close(fit.predict(fewer, statistic=change), wanted, 1e-8)


def test_a_statistic_compares_text_as_pandas_does():
    sizes = pd.Categorical(["low", "mid", "high"] * 30, ["low", "mid", "high"], ordered=True)
    table = TABLE.assign(size=sizes, market="m" + TABLE["market"].astype(str), people=30_000)
    table["day"] = pd.to_datetime(["2020-01-01", "2020-01-02"] * 45)
    fit, new = changed(table=table), table.replace({"market": {"m3": "a new one"}})
    masks = [
        lambda own: own["size"] >= "mid",
        lambda own: own["size"] < "high",
        lambda own: own["good"] >= "b",
        lambda own: own["market"] == "a new one",
        lambda own: own["market"] < "m1",
        lambda own: own["people"] ** 5.0 > 2e22,
        lambda own: np.array([size == "mid" for size in own["size"]]),
        lambda own: pd.Series(own["good"]).isin(["a", "c"]).to_numpy(),
        lambda own: own["day"] == "2020-01-02",
    ]
    for given in (new, new.astype({"size": str})):
        found = fit.predict(given, statistic=lambda own: [own["p"] @ f(own) for f in masks])
        close(found["estimate"], [fit.predict()["p"] @ f(new) for f in masks], 1e-8)
    close(fit.predict(statistic=lambda own: (own["people"] ** 5).max()), 3e4**5, rtol=1e-12)
    for misspelt in (
        lambda own: own["good"] == "B",
        lambda own: own["good"][:, None] != "B",
        lambda own: np.isin(own["good"], ["a", "B"]),
        lambda own: own["size"] > "B",
    ):
        with pytest.raises(eq.InputError, match="with 'B', which is not among"):
            fit.predict(statistic=misspelt)
    ranks = fit.predict(statistic=lambda own: 1.0 * own["size"].codes)
    close(ranks["estimate"], sizes.codes)
    with pytest.raises(eq.InputError, match="with a number, but its values are 'a'"):
        fit.predict(statistic=lambda own: own["good"] == 1)
    with pytest.raises(eq.InputError, match=r"astype\(int\)"):
        fit.predict(statistic=lambda own: own["p"][own["people"]])


def test_another_pinned_good_and_unread_weights_are_named():
    def pinned(theta, market):
        return eq.System(lambda p: jax.nn.softmax(p + theta * market["x"]), market["share"])

    def summing_to_one(table):
        return table.assign(share=table["odds"] / table["odds"].sum())

    table = summing_to_one(table_of(markets=1, goods=6))
    model = eq.SystemModel(pinned, 0.0, moments=lambda theta, market, p: p * market["x"])
    with pytest.warns(UserWarning, match="column 'weights'"):
        fit = eq.fit(model, eq.SystemData(table.assign(weights=2.0)))
    fit.predict(summing_to_one(table.drop(3)))
    with pytest.warns(UserWarning, match="good 'b', where the fit held that of 'a'"):
        fit.predict(summing_to_one(table.drop(0)))
