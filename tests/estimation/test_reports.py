"""What a fit prints and derives says what it is: counts, criteria, errors and base levels."""

import ast
import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import eqsolve as eq
from eqsolve.estimation.results.fit import record_of
from tests.support import ROOT, close, real_data


@pytest.fixture(scope="module")
def products():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"market_ids": np.arange(90) // 3, "prices": rng.uniform(1, 2, 90)})
    sizes = np.arange(90) % 3
    odds = np.exp(0.4 * sizes - 3 * table["prices"] + 0.1 * rng.normal(size=90))
    return table.assign(
        shares=odds / (1 + odds.groupby(table["market_ids"]).transform("sum")),
        size=pd.Categorical.from_codes(sizes + 1, ["tiny", "small", "medium", "large"]),
        firm_ids=sizes,
    )


def logit(mean, products):
    return eq.fit(eq.DemandModel.logit(mean, endogenous=()), eq.DemandData(products))


@pytest.mark.parametrize("term", ["size", "C(size)", "C(size, contr.treatment)"])
def test_an_unordered_categorical_names_its_base(products, term):
    advice = r"base level is 'large', not 'small'.*C\(size, levels=\['small', 'medium', 'large'\]\)"
    with pytest.warns(UserWarning, match=advice):
        fit = logit(f"prices + {term}", products)
    assert list(fit.params.index[2:]) == [f"beta:{term}[T.medium]", f"beta:{term}[T.small]"]
    fit.predict(products)


def test_contrasts_that_depend_on_the_order_of_the_levels(products):
    with pytest.warns(UserWarning, match="takes them as 'large', 'medium', 'small'"):
        logit("prices + C(size, contr.poly)", products)


def test_a_base_that_is_chosen_or_absent_brings_no_warning(products):
    dummies = pd.get_dummies(products["size"])[["medium", "large"]]
    delta = np.log(
        products["shares"] / (1 - products.groupby("market_ids")["shares"].transform("sum"))
    )
    x = np.column_stack([np.ones(90), products["prices"], dummies])
    wanted = np.linalg.lstsq(x, delta)[0]
    close(
        logit("prices + C(size, levels=['small', 'medium', 'large'])", products).params,
        wanted,
        1e-9,
    )
    ordered = products.assign(size=products["size"].cat.as_ordered())
    close(logit("prices + size", ordered).params, wanted, 1e-9)
    by_name = logit("prices + C(size, contr.treatment('small'))", products)
    close(by_name.params, wanted[[0, 1, 3, 2]], 1e-9)
    logit("0 + prices + size", products)
    logit("prices + size", products.assign(size=products["size"].astype(str).astype("category")))


def test_the_delta_method_warns_of_a_function_that_ignores_its_argument(products):
    fit = logit("prices", products)
    for fixed in fit.equilibrium()["prices"].mean(), fit.predict()["shares"], 3:
        with pytest.warns(UserWarning, match="does not depend on theta, so"):
            fit.delta_method(lambda theta, fixed=fixed: fixed)
    with pytest.warns(UserWarning, match=r"does not depend on theta in \[1\]"):
        fit.delta_method(lambda p: jnp.array([p["beta:prices"], fit.delta[0]]), of="params")
    found = fit.delta_method(lambda p: jnp.array([p["beta:prices"], 0, 1]), of="params")
    close(found["se"], [fit.se["beta:prices"], 0, 0], rtol=1e-12)


def flows(formula, unit):
    rng = np.random.default_rng(0)
    u, v = rng.normal(size=(2, 6, 7))
    data = eq.MatchingData.from_arrays(unit * rng.gamma(9, np.exp(u / 2)), {"u": u, "v": v})
    return eq.fit(eq.MatchingModel.linear(eq.NTU, phi=formula), data, estimator=eq.MLE(se="cells"))


def test_nothing_that_is_reported_of_flows_depends_on_their_units():
    fits = [(flows("u + v", unit), flows("u", unit)) for unit in (1.0, 1e-6)]
    tables = [str(eq.compare(pair)) for pair in fits]
    assert tables[0] == tables[1] and "Log-likelihood" not in tables[0]
    (full, restricted), (small, small_restricted) = fits
    close(full.lr_test(restricted).pvalue, small.lr_test(small_restricted).pvalue, rtol=1e-6)
    close(small.log_likelihood, 1e-6 * full.log_likelihood, rtol=1e-9)
    assert full.observations == small.observations == 42
    for name, penalty in ("aic", 2), ("bic", np.log(42)):
        with pytest.warns(UserWarning, match="flows are not counts"):
            close(getattr(full, name), 2 * penalty - 2 * full.log_likelihood, rtol=1e-12)
    with pytest.raises(eq.InputError, match="the same data"):
        full.lr_test(small_restricted)


def test_trade_has_as_many_observations_as_cells():
    table = real_data("wto_gravity").query("year == 2006")
    table = table.assign(pair=table["exporter"] + table["importer"])
    data = eq.MatchingData(table, "exporter", "importer", "trade", cluster="pair")
    model = eq.MatchingModel.linear(eq.NTU, phi="log(dist)")
    fit = eq.fit(model, data, estimator=eq.MLE(se="cluster"))
    assert fit.observations == 4761 and "4,761" in str(eq.compare([fit]))


def test_a_summary_prints_in_cp1252_whatever_release_worded_its_facts(products):
    fit = logit("prices", products)
    record = record_of(fit)
    facts = record.facts | {"Transfers": "paid: what y gives up, gamma \N{MINUS SIGN} V"}
    saved = type(fit)(dataclasses.replace(record, facts=facts), None)
    assert b"gamma - V" in repr(saved).encode("cp1252")


def test_the_librarys_own_messages_print_in_cp1252():
    # These files recognise or replace such characters, and print none.
    readers, found = {"table.py", "summary.py"}, []
    for path in (ROOT / "eqsolve").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = [str(n.value) for n in nodes if isinstance(n, ast.Constant) and n not in docstrings]
        if path.name not in readers:
            found += [t for t in texts if t.encode("cp1252", "replace").decode("cp1252") != t]
    assert not found
