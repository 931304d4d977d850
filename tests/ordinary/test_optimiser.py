"""The optimiser arrives, or says rightly why there is nowhere to arrive."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg

import eqsolve as eq
from tests.ordinary.examples import CELLS, ONE_STEP, automobiles, gravity, logit, modes, nevo
from tests.support import close, real_data


def poisson(table, columns, *effects):
    """statsmodels' coefficients on the columns, with dummies for the effects."""
    dummies = [pd.get_dummies(table[name], drop_first=k > 0) for k, name in enumerate(effects)]
    design = np.column_stack([columns, *dummies]).astype(float)
    width = np.shape(columns)[1]
    design = np.column_stack([design[:, :width], linalg.orth(design[:, width:])])
    found = sm.GLM(table["trade"], design, sm.families.Poisson()).fit(tol=1e-12)
    return found.params.to_numpy()[:width]


@pytest.mark.parametrize("method", [eq.Nested(), eq.MPEC()])
def test_a_dummy_on_a_tiny_diagonal_cell(method):
    sizes = np.array([50000, 30000, 20000, 800, 30])
    counts = np.ceil(0.3 * np.outer(sizes, sizes) / sizes.sum() + 0.7 * np.diag(sizes))
    data = eq.MatchingData.from_arrays(counts, {"stay": np.diag(np.arange(1, 6))})
    fit = eq.fit(eq.MatchingModel.linear(eq.NTU, phi="C(stay)"), data, method=method)
    close(fit.params.iloc[-1], 8.61204819, 1e-8)


@pytest.mark.parametrize("start", [-300.0, 40.0])
@pytest.mark.parametrize("own_build", [False, True])
def test_poor_starts(start, own_build):
    counts = [[50, 20, 5], [15, 60, 20], [4, 18, 45]]
    gap = np.abs(np.arange(3)[:, None] - np.arange(3))
    model = eq.MatchingModel.linear(eq.NTU, phi="gap")
    if own_build:
        model = eq.MatchingModel(lambda theta, c: eq.NTU(theta["phi"] * c["gap"]), {"phi": [0.0]})
    fit = eq.fit(model, eq.MatchingData.from_arrays(counts, {"gap": gap}), init={"phi": [start]})
    close(fit.params, [-1.121288], 1e-6)


@pytest.fixture
def trade():
    table = real_data("wto_gravity")
    return table.assign(abroad=table["exporter"] != table["importer"])


def test_a_domestic_dummy_for_every_country(trade):
    table = trade.query("year == 2006")
    table = table.assign(home=table["exporter"].where(~table["abroad"], "(abroad)"))
    fit = gravity(table, "log(dist) + cntg + C(home)")
    close(fit.params.iloc[:2], [-0.8747989993, 0.4017337], 5e-8)


@pytest.mark.parametrize("own_build", [False, True])
def test_a_dummy_on_a_tiny_flow(trade, own_build):
    table = trade.query("year == 2006")
    table = table.assign(pair=(table["exporter"] == "KWT") & (table["importer"] == "ROM"))

    def build(theta, cells):
        columns = jnp.log(cells["dist"]), cells["abroad"], cells["pair"]
        return eq.NTU(jnp.tensordot(theta, jnp.stack(columns), 1))

    model = eq.MatchingModel.linear(eq.NTU, phi="log(dist) + abroad + pair")
    model = eq.MatchingModel(build, np.zeros(3)) if own_build else model
    fit = eq.fit(model, eq.MatchingData(table, "exporter", "importer", "trade"), estimator=CELLS)
    close(fit.params.iloc[2], -15.61906370, 1e-7)


def test_two_blocs_with_no_flow_between_them():
    i, j = np.indices((8, 8))
    outward = (i < 4) & (j >= 4)
    counts = np.where((i < 4) == (j < 4), 10 + i * j % 7, 0)
    columns = {"z": np.sin(i * j) * outward, "w": np.cos(i * j)}
    data = eq.MatchingData.from_arrays(counts, columns, allowed=~outward.T)
    with pytest.warns(RuntimeWarning, match="not identified: phi:z;"):
        fit = eq.fit(eq.MatchingModel.linear(eq.NTU, phi="z + w"), data)
    assert set(zip(fit.separated["x"], fit.separated["y"])) == set(zip(i[outward], j[outward]))
    assert "16 empty cells" in fit.summary() and np.isnan(fit.params["phi:z"])
    apart = eq.MatchingData.from_arrays(counts, columns, allowed=counts > 0)
    wanted = eq.fit(eq.MatchingModel.linear(eq.NTU, phi="w"), apart)
    close([fit.params["phi:w"], fit.se["phi:w"]], [*wanted.params, *wanted.se], rtol=1e-8)
    close(fit.predict().query("observed == 0")["predicted"], 0)
    with pytest.warns(UserWarning, match="16 empty cells are separated"):
        assert eq.fit(eq.MatchingModel.linear(eq.NTU, phi="w"), data).converged


@pytest.mark.filterwarnings("ignore:.*(separated|not converged)")
@pytest.mark.parametrize("name", ["02", "07", "12"])
def test_published_cases_of_separation(name):
    rows = real_data(f"separation/{name}")
    terms = [column for column in rows if column.startswith("x")]
    if terms:
        # Regressors vary within cells here. Each row becomes a type of its own, tied by dummies.
        rows = rows.assign(row=np.arange(len(rows)))
        table = pd.concat([rows.assign(side=0), rows.assign(side=1, y=1.0)], ignore_index=True)
        columns = pd.get_dummies(rows[["id1", "id2"]].astype(str)).join(rows[terms]).astype(float)
        table = table.drop(columns=terms).join(columns).fillna(0.0)
        data, terms = eq.MatchingData(table, "row", "side", "y"), list(columns)
    else:
        table = rows.groupby(["id1", "id2"], as_index=False).agg({"y": "sum", "separated": "max"})
        table["noise"] = np.sin(np.arange(len(table)))
        data = eq.MatchingData(table, "id1", "id2", "y", absent="impossible")
    method = eq.Nested() if terms else eq.Nested(fixed={"phi:noise": 0.0})
    model = eq.MatchingModel.linear(eq.NTU, phi=" + ".join(terms or ["noise"]))
    fit = eq.fit(model, data, method=method, estimator=CELLS)
    wanted = table.query("separated == 1 and y == 0").index
    assert len(wanted) and list(fit.separated.index) == list(wanted)


def test_redundant_pair_dummies(trade):
    countries = trade["exporter"].unique()[:14]
    table = trade[trade["exporter"].isin(countries) & trade["importer"].isin(countries)]
    table = table.assign(
        pair=table["exporter"] + table["importer"],
        late=table["abroad"] * (table["year"] - 1986) / 20,
        sender=table["exporter"] + table["year"].astype(str),
        receiver=table["importer"] + table["year"].astype(str),
    )
    with pytest.warns(RuntimeWarning, match=r"not identified: phi:C\(pair\).*other estimates"):
        fit = gravity(table, "late + C(pair)", market="year")
    wanted = poisson(table, table[["late"]], "sender", "receiver", "pair")
    close(fit.params["phi:late"], wanted[0], rtol=1e-7)
    assert fit.se["phi:late"] > 0 and fit.steps < 40


def test_each_fit_gets_its_own_verdict():
    counts = np.array([[[5, 2, 0], [3, 6, 2], [1, 2, 7]]] * 2)
    counts[1, 0, 2] = 1
    data = eq.MatchingData.from_arrays(counts, {"corner": np.eye(3, k=2), "same": np.eye(3)})
    with pytest.warns(RuntimeWarning, match="1 of 2 fits.*phi:corner runs off to -infinity"):
        fits = eq.fit_each(eq.MatchingModel.linear(eq.TU, phi="corner + same"), data)
    assert list(fits.converged) == [False, True]
    assert fits.params.isna().to_numpy().tolist() == [[True, False], [False, False]]


def test_a_runaway_outside_tu_is_still_found():
    data = eq.MatchingData.from_arrays([[5, 2, 0], [3, 6, 2], [1, 2, 7]], {"c": np.eye(3, k=2)})
    with pytest.warns(RuntimeWarning, match="does not exist.*alpha:c runs off to -infinity"):
        eq.fit(eq.MatchingModel.linear(eq.ETU, alpha="c", gamma=0.0), data)


def test_terms_that_cancel_from_individual_choices():
    def fit(individual):
        return eq.fit(eq.DemandModel.logit("0", individual=individual), modes())

    wanted = fit("0 + wait + gcost").params
    close(fit("wait + gcost").params, wanted, rtol=1e-9)
    for formula, term in ("0 + wait + gcost + income", "income"), ("1 + wait + gcost", "Intercept"):
        with pytest.warns(RuntimeWarning, match=f"not identified: individual:{term};"):
            found = fit(formula)
        close(found.params[wanted.index], wanted, rtol=1e-7)
        assert np.isnan(found.se[f"individual:{term}"])


def test_a_term_that_cancels_from_a_users_utility():
    def build(theta, market):
        extra = theta["wait"] * market["wait"] + theta["income"] * market["income"]
        return eq.NARUM(lambda delta, shock: delta + extra, eq.Draws(np.zeros(1)))

    with pytest.warns(RuntimeWarning, match="not identified: income;"):
        eq.fit(eq.DemandModel("0", build, {"wait": 0.0, "income": 0.0}), modes())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_regressor_that_is_absorbed_up_to_its_rounding(dtype):
    products = nevo()
    codes = [pd.factorize(products[name])[0] for name in ("product_ids", "market_ids")]
    products["both"] = (np.sin(codes[0]) + np.sqrt(codes[1])).astype(dtype)
    with pytest.raises(eq.InputError, match="both are absorbed"):
        logit("0 + prices + both", products, ["product_ids", "market_ids"])
    rng = np.random.default_rng(0)
    both = (rng.normal(size=(6, 1)) + rng.normal(size=6)).astype(dtype)
    data = eq.MatchingData.from_arrays(rng.poisson(30, (6, 6)), {"both": both})
    with pytest.warns(RuntimeWarning, match="not identified: phi:both;"):
        eq.fit(eq.MatchingModel.linear(eq.TU, phi="both"), data)


def test_a_wild_trial_is_shortened():
    rng, truth = np.random.default_rng(0), {"mu": -0.8, "sd": 0.6}
    deductibles = np.array([4.0, 3, 2, 1]) + rng.uniform(-0.2, 0.2, (150, 4))

    def build(theta, market):
        def utility(delta, shock):
            aversion = jnp.exp(theta["mu"] + theta["sd"] * shock)
            return delta - jnp.log(0.9 + 0.1 * jnp.exp(aversion * market["d"])) / aversion

        return eq.NARUM(utility, eq.Shared("normal"))

    # Simulated: each plan is priced so that people near some aversion to risk switch to it.
    aversion = np.exp(-0.8 + 0.6 * np.array([-0.7, 0, 0.7]))
    loss = [
        np.log(0.9 + 0.1 * np.exp(aversion * d)) / aversion for d in np.split(deductibles, 4, 1)
    ]
    steps = np.column_stack([(loss[k + 1] - loss[k])[:, k] for k in range(3)])
    fair = np.pad(steps.cumsum(1), ((0, 0), (1, 0)))
    delta = fair + np.pad(0.01 * rng.normal(size=(150, 3)), ((0, 0), (1, 0)))
    shares = eq.map_markets(lambda own, d: build(truth, {"d": d}).shares(own))(delta, deductibles)
    data = eq.DemandData.from_arrays(shares, {"d": deductibles, "fair": fair}, outside=False)
    model = eq.DemandModel("0", build, {"mu": -0.5, "sd": 0.4}, offset="fair", endogenous=())
    fit = eq.fit(model, data, estimator=eq.MLE())
    assert fit.steps < 25
    assert np.all(np.abs(fit.params[list(truth)] - list(truth.values())) < 4 * fit.se[list(truth)])


def test_rho_that_leaves_its_range():
    products = nevo().assign(nesting_ids=1)
    model = eq.DemandModel.nested_logit("0 + prices", absorb="product_ids")
    free = eq.Nested(bounds={"rho": (None, None)})
    with pytest.warns(RuntimeWarning, match=r"rho leaves \[-inf, 1\)"):
        fit = eq.fit(model, eq.DemandData(products), estimator=ONE_STEP, method=free)
    assert fit.steps < 5
    assert eq.fit(model, eq.DemandData(products), estimator=ONE_STEP).params["rho"] == 0.99


@pytest.mark.slow
@pytest.mark.parametrize("function", [eq.NTU, lambda u: eq.LTU(u, u, 0.3)])
def test_a_sharp_equilibrium_is_reached_in_stages(function):
    x, y = np.random.default_rng(0).uniform(size=(2, 200, 2))
    cost, masses = ((x[:, None] - y) ** 2).sum(2), np.full(200, 1 / 200)
    mu = np.asarray(eq.match(function(-cost / 1e-5), masses, masses).mu)
    close(np.append(mu.sum(0), mu.sum(1)), 1 / 200, rtol=1e-10)


@pytest.mark.slow
def test_further_starts_find_the_automobiles_lower_minimum():
    import pyblp

    model = eq.DemandModel.mixed_logit(
        "1 + hpwt + air + mpd + space",
        random="1 + prices + hpwt + air + mpd + space",
        sigma=[3.612, 0, 4.628, 1.818, 1.050, 2.056],
        demographics="0 + I(1 / income)",
        pi={"prices": -43.501},
    )
    data = eq.DemandData(automobiles(), pd.read_csv(pyblp.data.BLP_AGENTS_LOCATION))
    fit = eq.fit(model, data, estimator=ONE_STEP, method=eq.Nested(starts=6))
    assert np.allclose([fit.objective, *fit.starts["objective"][:1]], [358.2658, 361.1676], 0, 5e-5)
    assert len(fit.starts) == 7 and fit.starts["objective"].round(3).nunique() > 1
    assert "7, which ended at objectives" in fit.summary()


def test_starts_by_label():
    rng = np.random.default_rng(0)
    columns = dict(zip("uv", rng.normal(size=(2, 5, 5))))
    data = eq.MatchingData.from_arrays(rng.poisson(30, (5, 5)), columns)
    model, stay = eq.MatchingModel.linear(eq.TU, phi="u + v"), eq.Nested(max_steps=0)
    with pytest.warns(RuntimeWarning, match="not yet small"):
        close(eq.fit(model, data, init={"phi:v": 2.0}, method=stay).params, [0, 2])
    with pytest.raises(eq.InputError, match="Did you mean 'phi:v'"):
        eq.fit(model, data, init={"phi:vv": 2.0})
    fit = eq.fit(model, data, method=eq.Nested(starts=[{"phi:u": 1.0}]))
    close(fit.starts[["phi:u", "phi:v"]], [fit.params] * 2, 1e-8)
