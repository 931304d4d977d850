"""Intervals of predictions and counterfactuals, against derivatives of refits in each count."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import eqsolve as eq
from tests.support import close

linear = eq.MatchingModel.linear


def table_of(seed, markets=2, shape=(3, 4), singles=False):
    rng = np.random.default_rng(seed)
    t, x, y = np.indices((markets, shape[0] + singles, shape[1] + singles)).reshape(3, -1)
    table = pd.DataFrame({"t": t, "x": x - singles, "y": y - singles}).query("x >= 0 or y >= 0")
    table = table.assign(u=rng.normal(size=len(table)), pair=10 * table["x"] + table["y"])
    table["n"] = rng.poisson(200 * np.exp(table["u"] / 4 + table["x"] / 3)) * 1.0
    table["group"] = rng.permutation(len(table)) % 9
    table[["x", "y"]] = table[["x", "y"]].where(table[["x", "y"]] >= 0)
    return table.sample(frac=1, random_state=seed)


def fitted(model, table, se="robust", singles=False, **options):
    options |= {"cluster": "group"} if se == "cluster" else {}
    data = eq.MatchingData(table, "x", "y", "n", market="t", singles=singles, **options)
    return eq.fit(model, data, estimator=eq.MLE(se=se))


def stacked(found, column):
    return np.concatenate([own[column] for own in found])


def all_changes(after):
    return jnp.concatenate([own["change"] for own in after.values()])


@pytest.mark.parametrize("singles", [pytest.param(False, marks=pytest.mark.slow), True])
def test_errors_are_those_of_refits_with_each_count_moved(singles):
    table, model = table_of(0, singles=singles), linear(eq.ETU, alpha="u", gamma=0.0)

    def changes(counts):
        moved = table.assign(n=counts)
        fit = fitted(model, moved, singles=singles)
        return stacked(fit.counterfactual(moved.assign(u=moved["u"] / 2)), "change")

    counts, new = table["n"].to_numpy(), table.assign(u=table["u"] / 2)
    steps = 0.1 * np.eye(len(table))
    slopes = np.array([changes(counts + step) - changes(counts - step) for step in steps]) / 0.2
    same_market = table["t"].to_numpy() == table[["t"]].to_numpy()
    centred = slopes - same_market * counts @ slopes / (same_market @ counts)[:, None]
    residuals = counts - fitted(model, table, singles=singles).predict()["predicted"].to_numpy()
    by_group = (table["group"].to_numpy() == np.arange(9)[:, None]) * residuals @ slopes
    wanted = {
        "robust": counts @ centred**2,
        "cells": residuals**2 @ slopes**2,
        "cluster": 9 / 8 * (by_group**2).sum(0),
    }
    for se, variances in wanted.items():
        fit = fitted(model, table, se, singles)
        rows = stacked(fit.counterfactual(new, interval=0.9), "se")
        np.testing.assert_allclose(rows, np.sqrt(variances), rtol=2e-3)
        found = fit.counterfactual(new, interval=0.9, statistic=all_changes)
        np.testing.assert_allclose(found["se"], rows, rtol=1e-7)


@pytest.mark.parametrize("se", ["robust", "model", "cells", "cluster"])
@pytest.mark.parametrize("margins", ["sampled", "known"])
def test_absorbed_effects_give_the_intervals_of_dummies(se, margins):
    table = table_of(1, markets=3)
    cells = [(x, y) for x in (1, 2) for y in (1, 2, 3)]
    dummies = {f"d{x}{y}": 1.0 * (table["pair"] == 10 * x + y) for x, y in cells}
    table = table.assign(**dummies)
    new = table.assign(u=table["u"] / 2)
    absorbing = fitted(linear(eq.TU, phi="u", absorb="pair"), table, se)
    explicit = fitted(linear(eq.TU, phi=" + ".join(["u", *dummies])), table, se)
    options = {"interval": 0.9, "margins": margins}
    close(absorbing.predict(new, **options)["se"], explicit.predict(new, **options)["se"], 1e-6)
    wanted = stacked(explicit.counterfactual(new, **options), "se")
    close(stacked(absorbing.counterfactual(new, **options), "se"), wanted, 1e-6)
    close(absorbing.counterfactual(new, statistic=all_changes, **options)["se"], wanted, 1e-6)


def test_given_margins_are_known_and_the_others_share_the_rest():
    table = table_of(2)
    fit = fitted(linear(eq.TU, phi="u"), table)
    n = table.groupby(["t", "x"])["n"].sum()

    def totals(after):
        here = after["t"] == 0
        return jnp.stack([after["predicted"][here & (after["x"] == x)].sum() for x in range(3)])

    def binomial(masses):
        return np.sqrt(masses * (1 - masses / masses.sum()))

    close(fit.predict(interval=0.9, statistic=totals)["se"], binomial(n[0]), 1e-6)
    found = fit.predict(n={(0, 0): n[0, 0]}, interval=0.9, statistic=totals)
    close(found["se"], [0, *binomial(n[0].iloc[1:])], 1e-6)
    known = fit.predict(interval=0.9, margins="known")["se"]
    with pytest.warns(UserWarning, match="the fitted ones, rescaled"):
        close(fit.predict(table.assign(n=2 * table["n"]), interval=0.9)["se"], 2 * known, 1e-6)
    with pytest.warns(UserWarning, match="the fitted ones, rescaled"):
        fit.predict(table.assign(n=(1.3 * table["n"]).round()), interval=0.9)
    first = table.query("t == 0")
    close(
        fit.predict(first, interval=0.9)["se"], fit.predict(interval=0.9)["se"][first.index], 1e-6
    )
    close(stacked(fit.counterfactual(table, interval=0.9), "se"), 0, 1e-6)
    with pytest.raises(eq.InputError, match="margins"):
        fit.predict(interval=0.9, margins="fixed")


@pytest.mark.slow
def test_nests_have_the_same_errors_by_row_as_by_statistic():
    table = table_of(3, markets=1, singles=True)
    nests = {"nests_x": [0, 0, 1], "nests_y": [0, 0, 1, 1], "rho_x": 0.7, "rho_y": 0.8}
    fit = fitted(linear(eq.NestedTU, phi="u", **nests), table, singles=True)
    found = fit.predict(interval=0.9, statistic=lambda after: after.predicted)
    close(fit.predict(interval=0.9)["se"], found["se"], 1e-6)


def test_a_statistic_passes_over_blank_rows_and_warns_if_it_is_constant():
    table = table_of(0, singles=True)
    fit = fitted(linear(eq.ETU, alpha="u", gamma=0.0), table, singles=True)
    couples = table[["x", "y"]].notna().all(axis=1).to_numpy()

    def bill(after):
        shares = after["predicted"] / after["predicted"].sum()
        return jnp.nansum(shares * after["paid"]), shares[couples] @ after["paid"][couples]

    found = fit.predict(interval=0.9, statistic=bill)
    assert found["se"].min() > 0
    close(found.iloc[0], found.iloc[1], 1e-9)
    assert list(fit.predict(statistic=bill)) == ["estimate"]
    with pytest.warns(UserWarning, match="nothing that was estimated"):
        fit.predict(interval=0.9, statistic=lambda after: 1.5)


@pytest.mark.parametrize("function", [pytest.param(eq.TU, marks=pytest.mark.slow), eq.NTU])
def test_a_population_has_its_own_predictions_and_the_errors_of_its_sample(function):
    sample, model = table_of(4, singles=True), linear(function, phi="u")
    population = sample.assign(n=sample["n"] * 37)
    small, large = (fitted(model, own, singles=True) for own in (sample, population))
    fit = fitted(model, population, singles=True, sample_size=sample["n"].sum())
    close(fit.params, large.params, 1e-7)
    close(fit.se, small.se, 1e-7)
    close([fit.observations, fit.bic], [small.observations, small.bic], 1e-6)
    columns = ["observed", "predicted", "se"]
    wanted = 37 * small.predict(interval=0.9)[columns]
    for new in None, population:
        np.testing.assert_allclose(fit.predict(new, interval=0.9)[columns], wanted, rtol=1e-6)


def test_sample_sizes_by_market_in_any_form(tmp_path):
    sample, model = table_of(2), linear(eq.TU, phi="u")
    sizes = sample.groupby("t")["n"].sum()
    factor = sample["t"].map({0: 3.3, 1: 1000.0})
    table = sample.assign(n=sample["n"] * factor, size=sample["t"].map(sizes))
    small = fitted(model, sample)
    for given in sizes[::-1], dict(sizes), "size":
        fit = fitted(model, table, sample_size=given)
        close(fit.to_frame(), small.to_frame(), 1e-6)
        close(fit.predict(interval=0.9)["se"] / factor, small.predict(interval=0.9)["se"], 1e-6)
    fit.save(tmp_path / "fit")
    with pytest.raises(eq.InputError, match="data differ"):
        eq.load(tmp_path / "fit", model, eq.MatchingData(table, "x", "y", "n", market="t"))
    refusals = [({0: 5}, "no value for"), ("u", "varies"), (0, "at least 1"), ([1, 2], "must be")]
    for given, message in refusals:
        with pytest.raises(eq.InputError, match=message):
            fitted(model, table, sample_size=given)
    with pytest.raises(eq.InputError, match="Leave out sample_size"):
        fitted(model, table, "cells", sample_size=100)
    arrays = eq.MatchingData.from_arrays(np.ones((2, 2, 2)), sample_size=[40, 60])
    assert "100 households" in repr(arrays)


@pytest.mark.slow
def test_markets_of_other_shapes_and_split_markets_agree_by_row_and_by_statistic():
    """A normalization of one's own gives each shape its own block, which new data then regroup."""
    table = table_of(5, markets=3).query("t == 0 or y < 3")
    table = table.query("t < 2 or (x == 0) == (y == 0)")
    rule = eq.Normalization(lambda p: p.mean(), 0.0)
    fit = fitted(linear(eq.TU, phi="u", normalization=rule), table, "cluster", absent="impossible")
    new = table.query("y < 3").assign(u=lambda own: own["u"] / 2)
    with pytest.warns(UserWarning, match="groups with no match"):
        rows = fit.counterfactual(new, interval=0.9).matches["se"]
        found = fit.counterfactual(new, interval=0.9, statistic=lambda own: own.matches.change)
    close(rows, found["se"], 1e-5)


def test_intervals_say_what_the_data_cannot_show():
    table = table_of(1, markets=3)
    fit = fitted(linear(eq.TU, phi="u"), table.assign(group=table["x"]), "cluster")
    with pytest.warns(UserWarning, match="holds whole types"):
        fit.predict(interval=0.9)
    with pytest.warns(RuntimeWarning, match="not identified"):
        fit = fitted(linear(eq.TU, phi="u + x"), table)
    with pytest.warns(UserWarning, match="intervals are NaN"):
        assert fit.predict(interval=0.9)["se"].isna().all()


@pytest.mark.slow
def test_a_population_has_the_bootstrap_and_the_separate_fits_of_its_sample():
    sample, model = table_of(4, singles=True), linear(eq.NTU, phi="u")
    options = {"market": "t", "singles": True}
    small = eq.MatchingData(sample, "x", "y", "n", **options)
    large = eq.MatchingData(
        sample.eval("n = 32 * n"), "x", "y", "n", sample_size=sample["n"].sum(), **options
    )
    boots = [eq.fit(model, data).bootstrap(20) for data in (small, large)]
    close(boots[1].se, boots[0].se, rtol=1e-5)
    totals = [own.apply(lambda fit: fit.predict()["predicted"].iloc[0]) for own in boots]
    close(totals[1].se, 32 * totals[0].se, rtol=1e-5)
    first, second = (eq.fit_each(model, data)[1].predict(interval=0.9) for data in (small, large))
    close(second[["predicted", "se"]], 32 * first[["predicted", "se"]], rtol=1e-6)


def test_counts_stored_in_fewer_digits_are_still_the_sample():
    table = table_of(0).assign(n=lambda own: own["n"] / 3)
    fit, new = fitted(linear(eq.TU, phi="u"), table), table.assign(u=table["u"] / 2)
    wanted = fit.counterfactual(new, interval=0.9).welfare["se"]
    for counts in new["n"].astype("float32"), new["n"].round(2), new["n"].round():
        found = fit.counterfactual(new.assign(n=counts), interval=0.9).welfare["se"]
        close(found, wanted, rtol=0.02)


def test_an_absorbed_level_of_one_cell_is_named():
    table = table_of(1, markets=3)
    table.loc[(table["pair"] == 12) & (table["t"] == 0), "pair"] = 99
    fit = fitted(linear(eq.NTU, phi="u", absorb="pair"), table, "cells")
    with pytest.warns(UserWarning, match="levels 99 of 'pair' have a single cell"):
        fit.predict(interval=0.9)
