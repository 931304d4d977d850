"""Tables are read as they were meant."""

import unicodedata

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pyblp
import pytest

import eqsolve as eq
from tests.ordinary.examples import (
    ONE_STEP,
    automobiles,
    by_choices,
    first_own,
    gravity,
    logit,
    modes,
    nevo,
    nevo_agents,
    yogurt,
)
from tests.support import close, real_data

PRICE = -30.09775518


@pytest.mark.parametrize("name", ["Prices", " prices", "\ufeffPRICES "])
def test_reserved_names_in_any_spelling(name):
    spelt = {"prices": name, "market_ids": "Market_IDs", "shares": "Shares "}
    spelt |= {
        "demand_instruments3": "Demand_instruments3",
        "demand_instruments7": " demand_instruments7",
    }
    products = nevo().rename(columns=spelt)
    for mean in "0 + prices", f"0 + `{name}`":
        fit = logit(mean, products)
        close(fit.params, [PRICE], 1e-8)
        close(first_own(fit, products, name), -2.1427, 5e-5)
    with pytest.raises(eq.InputError, match="could both be prices"):
        eq.DemandData(products.assign(PRICES=1))


@pytest.mark.parametrize("name", ["price", "log_price", "tariff"])
def test_a_price_by_another_name(name):
    products = nevo().rename(columns={"prices": name})
    with pytest.warns(UserWarning, match="endogenous="):
        assert "Endogenous       none" in logit(f"0 + {name}", products).summary()
    fit = logit(f"0 + {name}", products, endogenous=name)
    close(fit.params, [PRICE], 1e-8)
    assert f"Endogenous       {name}" in fit.summary()
    assert "demand_instruments2 and 17 more" in fit.summary()


def test_instruments_that_are_not_used():
    with pytest.warns(UserWarning, match="instrument_3 of the products are not used"):
        logit("0 + prices", nevo().rename(columns={"demand_instruments3": "instrument_3"}))
    model = eq.DemandModel.logit("0 + prices", absorb="product_ids")
    with pytest.warns(UserWarning, match="does not use the instruments"):
        eq.fit(model, eq.DemandData(nevo()), estimator=eq.MLE())


def test_new_data_that_were_sorted_and_renumbered():
    products = nevo().rename(columns={"product_ids": "cereal"})
    fit, by_price = (
        logit("0 + prices", products, "cereal"),
        products.sort_values(["market_ids", "prices"]),
    )
    close(fit.predict(by_price)["shares"], by_price["shares"], rtol=1e-9)
    with pytest.raises(eq.InputError, match="product_ids"):
        fit.predict(by_price.reset_index(drop=True).eval("prices = 1.1 * prices"))


MIXED = {"random": "1 + prices", "sigma": [0.33, 2.45], "absorb": "product_ids"}


def limited_agents():
    agents = nevo_agents().drop(columns=["nodes2", "nodes3"])
    for good in range(24):
        agents[f"availability{good}"] = 1.0 * ((good >= 6) | (np.arange(len(agents)) % 4 != 0))
    return agents


def test_agents_availability():
    model = eq.DemandModel.mixed_logit("0 + prices", demographics="0 + income", pi=[5, 15], **MIXED)
    fit = eq.fit(model, eq.DemandData(nevo(), limited_agents()), estimator=ONE_STEP)
    close([fit.params["beta:prices"], fit.objective], [-26.3933, 73.3978], 5e-5)
    shuffled = nevo().sample(frac=1, random_state=0)
    close(fit.predict(shuffled)["shares"], shuffled["shares"], rtol=1e-8)
    with pytest.warns(UserWarning, match="availability0.* not used"):
        plain = eq.DemandModel.logit("0 + prices", absorb="product_ids")
        eq.fit(plain, eq.DemandData(nevo(), limited_agents()))


@pytest.mark.slow
@pytest.mark.parametrize("rho", [None, 0.3])
def test_values_by_product_and_record_arrays_as_in_pyblp(rho):
    products, agents = nevo().sample(frac=1, random_state=0), limited_agents()
    distance = np.random.default_rng(0).uniform(size=(len(agents), 24))
    if rho:
        products["nesting_ids"] = products["mushy"]
    matrices = {name: agents[name] for name in ("market_ids", "weights", "income")}
    matrices |= {"nodes": agents[["nodes0", "nodes1"]].to_numpy(), "distance": distance}
    matrices["availability"] = agents.filter(like="availability").to_numpy()
    columns = agents.join(pd.DataFrame(distance).add_prefix("distance"))
    demographics, pi = "0 + income + log(1 + distance)", np.array([[1.0, -2.0], [3.0, 0.0]])
    formulas = (
        pyblp.Formulation("0 + prices", absorb="C(product_ids)"),
        pyblp.Formulation("1 + prices"),
    )
    problem = pyblp.Problem(formulas, products, pyblp.Formulation(demographics), columns)
    options = {"method": "1s", "optimization": pyblp.Optimization("return"), "rho": rho}
    wanted = problem.solve(np.diag(MIXED["sigma"]), pi, **options)
    model = eq.DemandModel.mixed_logit(
        "0 + prices", demographics=demographics, pi=pi, rho=rho, **MIXED
    )
    records = pyblp.utilities.basics.structure_matrices(
        {
            name: (products[[name]].to_numpy(), products[name].to_numpy().dtype)
            for name in products
            if "instr" not in name
        }
        | {"demand_instruments": (products.filter(like="instr").to_numpy(), float)}
    )
    for tables in (products, columns), (records, matrices):
        loss = eq.objective(model, eq.DemandData(*tables))
        close(loss(loss.init), wanted.objective.item(), rtol=1e-9)
    close(jax.grad(loss)(loss.init)["pi"][0, 1], wanted.gradient[3, 0], rtol=1e-6)


def test_weights_of_individual_choices():
    brands, bought = yogurt()
    weighted = bought.assign(Weights=np.where(bought["id"] % 2, 1, 5))
    fit = by_choices(brands, weighted)
    close(fit.params["individual:feat"], 0.6826, 5e-5)
    # A weight of five is five copies of a person, who are then one cluster.
    copies = weighted.loc[weighted.index.repeat(weighted["Weights"])].drop(columns="Weights")
    copies["clustering_ids"] = copies["agent_ids"]
    copies["agent_ids"] = 10 * copies["agent_ids"] + copies.groupby(level=0).cumcount()
    close(fit.se, by_choices(brands, copies, estimator=eq.MLE(se="cluster")).se, rtol=1e-7)
    with pytest.warns(UserWarning, match="'weight' of the choices is not used"):
        by_choices(brands, weighted.rename(columns={"Weights": "weight"}))


def test_availability_of_individual_choices():
    brands, bought = yogurt()
    bought["available"] = (bought["chosen"] == 1) | (np.arange(len(bought)) % 7 > 0)
    wanted = by_choices(brands, bought.query("available").drop(columns="available")).params
    close(by_choices(brands, bought).params, wanted, rtol=1e-12)


def test_every_product_has_a_constant_in_the_likelihood_of_choices():
    brands, bought = yogurt()
    small, full = (by_choices(brands, bought, mean) for mean in ("0", "C(product_ids)"))
    close([small.aic, full.aic], 2 * 5 + 2 * 2656.888, 2e-3)
    assert "constant for every product" in small.summary()
    with pytest.raises(eq.InputError, match="constant for every product"):
        full.lr_test(small)


def test_a_column_in_both_the_products_and_the_choices():
    brands, bought = yogurt()
    brands["price"] = brands["product_ids"].map(bought.groupby("product_ids")["price"].mean())
    dearer = brands.assign(price=brands["price"] + [1, 0, 0, 0])
    with pytest.raises(eq.InputError, match="'price' has changed in the new products"):
        by_choices(brands, bought).predict(dearer)
    bought["price"] = bought["product_ids"].map(brands.set_index("product_ids")["price"])
    model = eq.DemandModel.logit("0", individual="0 + price:I(id / 100) + feat")
    tables = (bought, bought.drop(columns="price"))
    fits = [eq.fit(model, eq.DemandData(brands, choices=own, outside=False)) for own in tables]
    close(fits[0].predict(dearer)["shares"], fits[1].predict(dearer)["shares"], rtol=1e-12)


def test_errors_that_ignore_clusters_or_count_dollars():
    table = real_data("wto_gravity").query("exporter != importer")
    formula, options = "log(dist) + cntg + lang + clny", {"market": "year", "absent": "impossible"}
    with pytest.warns(UserWarning, match='se="cluster"'):
        gravity(table, formula, None, cluster="pair_id", **options)
    with pytest.warns(UserWarning, match='se="cells"'):
        gravity(table, formula, eq.MLE(), **options)
    gravity(table, formula, eq.MLE(se="robust"), cluster="pair_id", **options)
    fit = gravity(table, formula, eq.MLE(se="cluster"), cluster=["pair_id"], **options)
    close(fit.se.iloc[0], 0.03165752, 5e-9)
    with pytest.warns(UserWarning, match=r'GMM\(se="cluster"\)'):
        eq.fit(eq.DemandModel.logit("prices"), eq.DemandData(automobiles()))


LEVELS = ["low", "mid", "high"]
COUNTS = pd.DataFrame([[50, 20, 5], [15, 60, 20], [4, 18, 45]], LEVELS, LEVELS)
GAP = pd.DataFrame(np.abs(np.arange(3)[:, None] - np.arange(3)), LEVELS, LEVELS)
LONG = pd.DataFrame({"n": COUNTS.stack(), "gap": GAP.stack()}).rename_axis(["a", "b"]).reset_index()


def slope(data):
    return eq.fit(eq.MatchingModel.linear(eq.NTU, phi="gap"), data).params.item()


def test_unusual_frames():
    dictionary = pd.ArrowDtype(pa.dictionary(pa.int32(), pa.string()))
    for table in LONG.set_index(["a", "b"]), LONG.astype({"a": dictionary, "b": dictionary}):
        close(slope(eq.MatchingData(table, "a", "b", "n")), -1.121288, 1e-6)
    close(logit("0 + prices", nevo().set_index(["market_ids", "product_ids"])).params, PRICE, 1e-8)
    with pytest.raises(eq.InputError, match="MultiIndex"):
        eq.MatchingData(pd.concat({"top": LONG}, axis=1), "a", "b", "n")
    with pytest.raises(eq.InputError, match="one column"):
        eq.MatchingData(LONG, ["a", "gap"], "b", "n")
    twice = pd.concat([LONG.assign(year=1, sector=own) for own in "pq"])
    lists = {"market": ["year", "sector"], "cluster": ["a", "b"]}
    assert "2 markets" in repr(eq.MatchingData(twice, "a", "b", "n", **lists))


def test_labelled_arrays_are_aligned_or_refused():
    counts = COUNTS.sort_index().sort_index(axis=1)
    close(slope(eq.MatchingData.from_arrays(counts, {"gap": GAP})), -1.121288, 1e-6)
    close(slope(eq.MatchingData.from_arrays([counts, COUNTS], {"gap": GAP})), -1.121288, 1e-6)
    with pytest.raises(eq.InputError, match="gap labels its x types"):
        eq.MatchingData.from_arrays(counts, {"gap": GAP.rename(index=str.upper)})
    n, m = COUNTS.sum(axis=1), COUNTS.sum()
    wanted = eq.match(eq.NTU(-GAP.to_numpy()), n.to_numpy(), m.to_numpy()).mu
    close(jax.jit(lambda f: eq.match(f, n, m).mu)(eq.NTU(-GAP)), wanted, rtol=1e-9)
    close(eq.match(eq.NTU(-GAP), n, m).mu, wanted, rtol=1e-12)
    for call in (
        lambda: eq.match(eq.NTU(-GAP), n.sort_index(), m),
        lambda: eq.match(eq.ETU(GAP, counts), n.to_numpy(), m.to_numpy()),
        lambda: eq.identify(eq.ETU, counts, GAP),
        lambda: eq.invert(eq.MixedLogit(GAP), (m / m.sum()).sort_index()),
    ):
        with pytest.raises(eq.InputError, match="different orders"):
            call()
    shares, prices = (
        nevo().pivot(index="market_ids", columns="product_ids", values=v)
        for v in ("shares", "prices")
    )
    model = eq.DemandModel.logit("prices", endogenous=())
    found = [
        eq.fit(model, eq.DemandData.from_arrays(shares, {"prices": own})).params
        for own in (prices, prices.iloc[::-1, ::-1])
    ]
    close(*found, rtol=1e-12)


def test_an_accent_encoded_in_two_ways():
    names = [unicodedata.normalize(form, "Côte") for form in ("NFC", "NFD")]
    table = pd.concat([LONG.assign(market=name) for name in names])
    with pytest.raises(eq.InputError, match=r"'C\\xf4te' and 'Co\\u0302te'"):
        eq.MatchingData(table, "a", "b", "n", market="market")


@pytest.mark.parametrize(
    ("clusters", "fault"), [(1, "at least two"), (np.arange(840) % 7, "varies within a person")]
)
def test_clusters_of_people(clusters, fault):
    model = eq.DemandModel.logit("0", individual="0 + wait + gcost")
    with pytest.raises(eq.InputError, match=fault):
        eq.fit(model, modes(clustering_ids=clusters), estimator=eq.MLE(se="cluster"))


def test_an_entrant_gets_its_absorbed_effects():
    cars, traits = automobiles(), ["prices", "hpwt", "space"]
    fit = logit(" + ".join(["0", *traits]), cars, "firm_ids")
    last = cars.query("market_ids == 1990")

    def entering(row, **changes):
        new = pd.concat([last, pd.DataFrame([dict(row) | changes], [9999])])
        return fit.predict(new).iloc[-1]

    average = entering(last[traits].mean(), market_ids=1990, firm_ids=-1, xi=0.0)
    close(average["shares"], 0.000370, 5e-7)
    twin = entering(last.iloc[0], xi=fit.xi[last.index[0]])
    close(twin["delta"], fit.delta[last.index[0]], 1e-9)


def test_elasticities_in_a_column_of_the_choices():
    fit = eq.fit(eq.DemandModel.logit("0", individual="0 + wait + gcost"), modes())
    table = fit.elasticities("gcost", market=0)
    own = [table.loc[mode, mode] for mode in ("air", "train", "bus", "car")]
    close(own, [-0.7701, -0.8862, -1.0442, -0.9136], 5e-5)


def test_surplus_when_some_like_high_prices():
    model = eq.DemandModel.mixed_logit(
        "0 + prices", absorb="product_ids", random="0 + prices", sigma=[30.0]
    )
    rule, fixed = eq.GaussHermite(9), eq.Nested(fixed=["sigma:prices"])
    fit = eq.fit(model, eq.DemandData(nevo(), rule), estimator=ONE_STEP, method=fixed)
    nodes, weights = rule.nodes(1)
    share = weights[fit.params["beta:prices"] + 30 * nodes[:, 0] > 0].sum()
    with pytest.warns(UserWarning, match=f"for {100 * share:.3g}% of consumers"):
        fit.consumer_surplus()
