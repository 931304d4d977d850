"""The bootstrap's errors, against the analytic ones of the same kind and against NumPy."""

import dataclasses
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyblp
import pytest

import eqsolve as eq
from tests.support import SMALL_RULE, close, real_data

pytestmark = pytest.mark.filterwarnings("ignore:The instruments are weak")


def agrees(fit, replicates=200, rtol=0.2):
    """With 200 replicates a standard error is itself known to 5%."""
    found = fit.bootstrap(replicates)
    assert found.converged.all()
    close(found.se, fit.se, rtol=rtol)
    # Maximum likelihood understates a variance, and its replicates do so again.
    shifts = ((found.params.median() - fit.params) / fit.se).drop("xi:sd", errors="ignore")
    assert (shifts.abs() < 0.5).all()
    return found


def flows(countries=12, years=3):
    rng = np.random.default_rng(0)
    t, x, y = np.indices((years, countries, countries)).reshape(3, -1)
    table = pd.DataFrame({"t": t, "x": x, "y": y, "pair": x * countries + y})
    table["u"], table["v"] = rng.uniform(-1, 1, (2, len(table)))
    means = 50 * np.exp(0.5 * table["u"] + 0.3 * np.sin(table["pair"]))
    return table.assign(n=rng.poisson(means * rng.gamma(6, 1 / 6, len(table))))


def flow_data(table, **options):
    return eq.MatchingData(table, "x", "y", "n", market="t", **options)


@pytest.mark.parametrize("se", ["cells", "cluster"])
def test_every_replicate_of_trade_in_2006_converges(se):
    table = real_data("wto_gravity").query("year == 2006")
    model = eq.MatchingModel.linear(eq.NTU, phi="log(dist) + cntg + I(exporter != importer)")
    data = eq.MatchingData(table, "exporter", "importer", "trade", cluster="pair_id")
    agrees(eq.fit(model, data, estimator=eq.MLE(se=se)), 100, rtol=0.3)


@pytest.mark.slow
def test_a_replicate_of_flows_offsets_the_weighted_scores():
    """The scores of two markets are opposite, so any weights give a multiple of the first one."""
    table = flows(4, 2)
    model = eq.MatchingModel.linear(eq.NTU, phi="u + v")
    fit = eq.fit(model, flow_data(table, cluster="t"), estimator=eq.MLE(se="cluster"))

    def scores(own):
        residuals = table["n"] - own.predict()["predicted"]
        return table[["u", "v"]].mul(residuals, axis=0).groupby(table["t"]).sum()

    design = np.column_stack([pd.get_dummies(10 * table["t"] + table[k]) for k in "xy"]) * 1.0
    masses, terms = fit.predict()["predicted"].to_numpy(), table[["u", "v"]].to_numpy()
    root = np.sqrt(masses)[:, None]
    net = terms - design @ np.linalg.lstsq(root * design, root * terms)[0]
    first = ((table["n"] - masses) * (table["t"] == 0)) @ net
    multiples = fit.bootstrap(5).apply(lambda own: scores(own).sum()).params / first
    close(multiples["u"], multiples["v"], rtol=1e-6)
    assert multiples["u"].std() > 0.1


@pytest.mark.parametrize("se", ["cluster", pytest.param("robust", marks=pytest.mark.slow)])
def test_absorbed_pairs(se):
    table = flows(10, 6)
    model = eq.MatchingModel.linear(eq.NTU, phi="u + v", absorb="pair")
    fit = eq.fit(model, flow_data(table, cluster="pair"), estimator=eq.MLE(se=se))
    agrees(fit, 150, rtol=0.25)


def test_fit_each_with_absorbed_pairs():
    table = flows(4, 6).eval("half = t // 3")
    table.loc[(table["pair"] == 5) & (table["half"] == 1), "n"] = 0
    model, estimator = eq.MatchingModel.linear(eq.TU, phi="u", absorb="pair"), eq.MLE(se="cells")
    with pytest.warns(UserWarning, match="separated"):
        fits = eq.fit_each(model, flow_data(table), by="half", estimator=estimator)
        alone = eq.fit(model, flow_data(table.query("half == 1")), estimator=estimator)
    close(fits[1].to_frame(), alone.to_frame(), 1e-7)
    close(fits[1].predict()["predicted"], alone.predict()["predicted"], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("singles", [False, True])
def test_cells_of_other_models(singles):
    table = flows(8, 6)
    model = eq.MatchingModel.linear(eq.ETU, alpha="u", gamma=0.0)
    if singles:
        alone = [table.drop_duplicates(["t", side])[["t", side, "n"]] for side in "xy"]
        table, model = pd.concat([table, *alone]), eq.MatchingModel.linear(eq.TU, phi="u")
    agrees(eq.fit(model, flow_data(table, singles=singles), estimator=eq.MLE(se="cells")))


@pytest.mark.slow
def test_couples_of_rare_types_stay_in_every_replicate():
    rng = np.random.default_rng(0)
    x = np.append(rng.integers(4, size=300), [4, 5])
    table = pd.DataFrame({"x": x, "y": (x + rng.integers(5, size=302)) // 2})
    table["w"] = rng.uniform(1, 3, 302)
    model = eq.MatchingModel.linear(eq.TU, phi="I((x - y)**2)")
    agrees(eq.fit(model, eq.MatchingData.from_couples(table, "x", "y", weight="w")))


def test_clusters_in_two_ways_are_refused():
    model, table = eq.MatchingModel.linear(eq.NTU, phi="u + v"), flows(4, 2)
    fit = eq.fit(model, flow_data(table, cluster=["pair", "pair"]), estimator=eq.MLE(se="cluster"))
    with pytest.raises(eq.InputError, match="clusters of one kind"):
        fit.bootstrap()


@pytest.mark.parametrize("steps", [1, 2])
def test_car_models_are_clusters_that_cross_markets(steps):
    products = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION).filter(regex="^(?!supply)")
    model = eq.DemandModel.logit("1 + hpwt + air + mpd + space + prices")
    agrees(eq.fit(model, eq.DemandData(products), estimator=eq.GMM(steps, "cluster")))


def products(markets=3, goods=100):
    rng = np.random.default_rng(0)
    market, good = np.indices((markets, goods)).reshape(2, -1)
    x, w, z, xi, omega = rng.uniform(-1, 1, (5, len(good)))
    table = pd.DataFrame({"market_ids": market, "product_ids": good, "firm_ids": good // 2})
    table = table.assign(x=x, w=w, demand_instruments0=w, demand_instruments1=z, brand=good % 5)
    table = table.assign(prices=3 + w + 0.2 * xi + 0.3 * omega, xi=0.4 * xi, omega=0.1 * omega)
    odds = np.exp(x - table["prices"] + table["xi"])
    return table.assign(shares=odds / (1 + odds.groupby(market).transform("sum")))


def test_three_markets_with_absorbed_effects():
    model = eq.DemandModel.logit("x + prices", absorb=["brand", "market_ids"])
    table = products().drop(columns="xi")
    fit = eq.fit(model, eq.DemandData(table))
    agrees(fit)

    def entrant(own):
        """Its utility rests on the absorbed effects, whose errors the replicates must repeat."""
        new = table.query("market_ids == 0").assign(xi=np.nan)
        new = pd.concat([new, new[:1].assign(product_ids=100, xi=0.0, x=0.0, prices=3.0)])
        return own.predict(new)["delta"].iloc[-1]

    dummies = eq.DemandModel.logit("I(prices - 3) + x + C(brand) + C(market_ids)")
    wanted = eq.fit(dummies, eq.DemandData(table)).se["beta:Intercept"]
    close(fit.bootstrap(100).apply(entrant).se, wanted, rtol=0.25)
    close(
        fit.bootstrap(3).apply(lambda own: own.predict()["shares"]).params,
        [table["shares"]] * 3,
        1e-10,
    )


@pytest.mark.slow
@pytest.mark.parametrize(("markets", "se"), [(150, "robust"), (2, "model")])
def test_the_likelihood_of_shares(markets, se):
    model = eq.DemandModel.logit("x + w", absorb="brand", endogenous=())
    table = products(markets, 5 if se == "robust" else 60).filter(regex="^(?!demand|xi)")
    agrees(eq.fit(model, eq.DemandData(table), estimator=eq.MLE(se=se)))


@pytest.mark.slow
@SMALL_RULE
def test_supply_and_a_survey_with_clusters_across_markets():
    rng, table = np.random.default_rng(1), products(100, 4).drop(columns=["shares", "prices"])
    agents = pd.DataFrame({"market_ids": np.arange(100).repeat(5), "age": rng.normal(size=500)})
    agents["weights"] = 1 / 5
    options = {"random": "0 + x", "sigma": [0], "demographics": "0 + age", "pi": [0.5]}
    model = eq.DemandModel.mixed_logit("x + prices", supply=eq.Supply("w"), **options)
    truth = {"beta:Intercept": 2, "beta:x": 1, "beta:prices": -2, "pi:x:age": 1.0}
    table = model.simulate(table, truth | {"cost:Intercept": 1.5, "cost:w": 1}, agents)
    table = table.assign(clustering_ids=rng.integers(150, size=400), supply_instruments0=table["x"])
    survey = eq.Survey(
        lambda a: {"both": a.mean(a["age"] * a["x"])}, {"both": 0.2}, 2000, among=lambda a: a.inside
    )
    data = eq.DemandData(
        table.drop(columns=["xi", "omega", "costs"], errors="ignore"), agents, surveys=survey
    )
    fit = eq.fit(model, data, estimator=eq.GMM(se="cluster"))
    found = agrees(fit, 100, rtol=0.25).apply(lambda own: own.costs()["costs"].iloc[0])
    close(found.se, fit.costs(interval=0.9)["costs_se"].iloc[0], rtol=0.25)


@pytest.mark.slow
def test_a_bound_that_binds_hard_binds_in_the_replicates():
    table = products().assign(nesting_ids=lambda own: own["brand"]).drop(columns="xi")
    table["demand_instruments2"] = table["x"] ** 2
    model, method = (
        eq.DemandModel.nested_logit("x + prices", rho=0.9),
        eq.Nested(bounds={"rho": (0.9, 0.95)}),
    )
    table = table.assign(
        demand_instruments3=table.groupby(["market_ids", "brand"])["x"].transform("sum")
    )
    fit = eq.fit(model, eq.DemandData(table), estimator=eq.GMM(1), method=method)
    close(fit.bootstrap(20).params["rho"], 0.9)


@pytest.mark.slow
def test_choices_with_a_constant_for_every_product():
    rng, table = np.random.default_rng(0), products(40, 3).filter(regex="_ids|^x$")
    table["xi"] = rng.normal(0, 0.3, 120)
    rows = table.merge(
        pd.DataFrame({"agent_ids": range(8000), "market_ids": np.arange(8000) // 200})
    )
    rows = rows.sort_values(["agent_ids", "product_ids"]).assign(near=rng.normal(size=24_000))
    utility = rows.eval("0.5 * x + xi + near").to_numpy().reshape(-1, 3) + rng.gumbel(
        size=(8000, 3)
    )
    best = np.maximum(utility.max(1), rng.gumbel(size=8000))[:, None]
    choices = rows[["market_ids", "agent_ids", "product_ids", "near"]].assign(
        chosen=(utility == best).ravel()
    )
    model = eq.DemandModel.logit("x", individual="near", endogenous=())
    fit = eq.fit(model, eq.DemandData(table.drop(columns="xi"), choices=choices))
    found = agrees(fit, 100, rtol=0.25).apply(lambda own: own.predict()["shares"].iloc[0])
    share = fit.predict()["shares"].iloc[0]
    close(found.se, np.sqrt(share * (1 - share) / 200), rtol=0.3)


@pytest.fixture(scope="module")
def marriages():
    rng, (x, y) = np.random.default_rng(0), np.indices((4, 4)).reshape(2, -1)
    table = pd.DataFrame({"x": x, "y": y, "gap": abs(x - y)})
    table["n"] = rng.poisson(400 * np.exp(-table["gap"]))
    alone = [pd.DataFrame({side: range(4), "n": rng.poisson(300, 4)}) for side in "xy"]
    table = pd.concat([table, *alone], ignore_index=True)
    model = eq.MatchingModel.linear(eq.TU, phi="gap")
    fit = eq.fit(model, eq.MatchingData(table, "x", "y", "n", singles=True))
    return table, model, fit, fit.bootstrap(150)


def test_apply_takes_any_numbers(marriages):
    *_, found = marriages
    close(found.apply(lambda own: own.params).params, found.params)
    close(found.apply(lambda own: own.theta["phi"]).params, found.params)
    ratio = found.apply(lambda own: own.params.iloc[1] / own.params.iloc[0])
    draws = found.params.iloc[:, 1] / found.params.iloc[:, 0]
    close(ratio.conf_int(0.9).loc["value"], np.quantile(draws, [0.05, 0.95]), 1e-12)
    mixed = found.apply(lambda own: {"a": 1, "b": own.params, "c": jnp.eye(1)})
    assert list(mixed.se.index) == ["a", "b[phi:Intercept]", "b[phi:gap]", "c[(0, 0)]"]
    frame = found.apply(lambda own: own.to_frame()[["estimate", "se"]].fillna(0))
    close(frame.se[:, "estimate"], found.se, 1e-12)
    for wrong, message in [(lambda own: "text", "must return numbers"), (3, "a function")]:
        with pytest.raises(eq.InputError, match=message):
            found.apply(wrong)
    with pytest.raises(eq.InputError, match="not for that of apply"):
        ratio.apply(len)


def test_failures_are_reported_and_too_many_give_no_interval(marriages):
    *_, fit, found = marriages

    def below(share):
        limit = found.params["phi:gap"].quantile(share)
        return lambda own: 1 / int(own.params["phi:gap"] < limit or own.params.equals(fit.params))

    with pytest.warns(RuntimeWarning, match="15 of 150 .* too narrow.*ZeroDivisionError"):
        some = found.apply(below(0.9))
    assert some.se.notna().all() and some.message.str.contains("Zero").sum() == 15
    with pytest.warns(RuntimeWarning, match="No errors or intervals.*no errors, tests"):
        found.apply(lambda own: own.log_likelihood)
    few = dataclasses.replace(
        found, params=found.params[:30], converged=pd.Series(np.arange(30) < 2), _messages=None
    )
    assert all(own.isna().all(axis=None) for own in (few.se, few.cov, few.conf_int()))
    assert "2 of 30" in repr(few) and "No errors" in repr(few) and "phi:gap" not in repr(few)


def test_apply_after_saving_and_pickling(marriages, tmp_path):
    table, model, fit, _ = marriages
    found = fit.bootstrap(4, seed=3)

    def welfare(own):
        return own.counterfactual(table.eval("gap = gap / 2")).welfare["change"]

    wanted = found.apply(welfare)
    found.save(tmp_path / "boot")
    wanted.save(tmp_path / "applied")
    data = eq.MatchingData(table[::-1], "x", "y", "n", singles=True)
    for again in eq.load(tmp_path / "boot", model, data), pickle.loads(pickle.dumps(found)):
        close(again.apply(welfare).params, wanted.params, 1e-8)
    close(eq.load(tmp_path / "applied").se, wanted.se)
    with pytest.raises(eq.InputError, match=r"eq.load\(path, model, data\)"):
        eq.load(tmp_path / "boot").apply(welfare)


def test_a_replicate_has_its_own_margins(marriages):
    table, _, fit, found = marriages
    new = table.eval("gap = gap / 2")

    def changes(own, **options):
        return {
            kind: own.counterfactual(new, margins=kind, **options).welfare
            for kind in ("sampled", "known")
        }

    wanted = pd.concat(changes(fit, interval=0.9))["se"]
    close(found.apply(lambda own: pd.concat(changes(own))["change"]).se, wanted, rtol=0.2)
    assert (wanted["sampled"] > 1.5 * wanted["known"]).any()


def test_a_replicate_has_its_own_counts(marriages):
    table, _, fit, found = marriages
    counts = found.apply(lambda own: own.predict()["observed"]).se
    close(counts, np.sqrt(table["n"] * (1 - table["n"] / table["n"].sum())), rtol=0.2)
    known = found.apply(lambda own: own.predict(margins="known")["observed"])
    close(known.params, np.tile(fit.predict()["observed"], (150, 1)))


def test_the_fits_own_xi_and_costs_in_new_products_follow_the_replicate():
    table = products(3, 20).drop(columns="xi")
    fit = eq.fit(eq.DemandModel.logit("1 + x + prices"), eq.DemandData(table))
    merged = table.assign(firm_ids=table["firm_ids"] // 2).query("market_ids == 1")

    def prices(own):
        columns = {}, {"xi": fit.xi}, {"costs": fit.costs()["costs"]}, {"xi": own.xi}
        return [own.equilibrium(merged.assign(**new))["prices"].mean() for new in columns]

    found = fit.bootstrap(4).apply(prices).params
    assert found[0].std() > 1e-5
    close(found, np.tile(found[[0]], 4), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("absorb", [None, "pair"])
def test_a_replicate_of_flows_has_its_own_margins_and_effects(absorb):
    table = flows(14, 14)
    model = eq.MatchingModel.linear(eq.NTU, phi="u", absorb=absorb)
    fit = eq.fit(model, flow_data(table), estimator=eq.MLE(se="cells"))
    new = table.assign(u=0.0)
    found = fit.bootstrap(60).apply(lambda own: own.predict(new)["predicted"])
    close((found.se / fit.predict(new, interval=0.9)["se"]).quantile([0.1, 0.5, 0.9]), 1, 0.25)
