"""`fit_each(...)[key]`, against `fit` on that group's rows."""

import pickle

import numpy as np
import pandas as pd
import pytest

import eqsolve as eq
from tests.support import SMALL_RULE, close

GROUPS = ["north", "south", "west"]


def shuffled(table, rng):
    table = table.sample(frac=1, random_state=rng)
    return table.set_axis([f"row {k}" for k in rng.permutation(len(table))])


def cells(singles=False):
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(6), list("abc"), range(4)], names=["t", "x", "y"])
    table = index.to_frame(index=False).assign(z=rng.normal(3, 1, len(index)))
    table = table.assign(n=rng.poisson(20 * np.exp(0.3 * table["z"])), c=rng.integers(8, size=72))
    if singles:
        alone = [table.drop_duplicates(["t", side])[["t", side, "n", "c"]] for side in "xy"]
        table = pd.concat([table, *alone])
    return shuffled(table.assign(group=np.array(GROUPS)[table["t"] % 3]), rng)


def cell_data(table, **options):
    return eq.MatchingData(table, "x", "y", "n", market="t", **options)


def products():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"market_ids": np.arange(24).repeat(4), "product_ids": [*"abcd"] * 24})
    z = rng.normal(size=(4, 96))
    table = table.assign(**{f"demand_instruments{k}": own for k, own in enumerate(z[:3])})
    table = table.assign(prices=3 + 0.5 * z[:3].sum(0) + 0.1 * z[3], firm_ids=[0, 0, 1, 2] * 24)
    odds = np.exp(1 - table["prices"] + 0.3 * z[3])
    table["shares"] = odds / (1 + odds.groupby(table["market_ids"]).transform("sum"))
    table = table.assign(group=np.array(GROUPS)[table["market_ids"] % 3], nesting_ids=[0, 1] * 48)
    return shuffled(table.drop(index=[3, 7, 11]), rng)


def same_frames(found, wanted):
    pd.testing.assert_frame_equal(found, wanted, rtol=1e-6, atol=1e-8)


def same_fits(found, wanted):
    assert type(found) is type(wanted) and found.converged
    same_frames(found.to_frame(), wanted.to_frame())
    same_frames(found.predict(interval=0.9), wanted.predict(interval=0.9))
    close([found.objective, found.observations], [wanted.objective, wanted.observations], 1e-8)
    heads = [fit.summary().split("Objective")[0] for fit in (found, wanted)]
    assert heads[0] == heads[1]


@pytest.mark.parametrize(("singles", "se"), [(False, "cluster"), (True, "robust")])
def test_a_group_of_cells_is_the_fit_of_its_rows(singles, se, tmp_path):
    table, model = cells(singles), eq.MatchingModel.linear(eq.TU, phi="log(z)")
    options, estimator = {"singles": singles, "cluster": "c"}, eq.MLE(se=se)
    fits = eq.fit_each(model, cell_data(table, **options), by="group", estimator=estimator)
    rows = table[table["group"] == "south"]
    found, wanted = fits["south"], eq.fit(model, cell_data(rows, **options), estimator=estimator)
    same_fits(found, wanted)
    close(found.deviance, wanted.deviance, 1e-6)
    new = rows.assign(z=rows["z"] ** 2)
    same_frames(found.counterfactual(new).welfare, wanted.counterfactual(new).welfare)
    if not singles:
        same_frames(found.bootstrap(3).params, wanted.bootstrap(3).params)
        found.save(tmp_path / "one")
        same_fits(eq.load(tmp_path / "one", model, cell_data(rows, **options)), wanted)


def test_keys_files_and_the_transformations_of_the_whole(tmp_path):
    table, model = cells(), eq.MatchingModel.linear(eq.TU, phi="scale(z)")
    fits = eq.fit_each(model, cell_data(table), by="group")
    assert list(fits) == fits.keys() == [key for key, _ in fits.items()] == GROUPS
    assert "west" in fits and "east" not in fits and 0 not in fits and [1] not in fits
    with pytest.raises(KeyError, match=r"No fit has the key 'east'.*'north', 'south', 'west'"):
        fits["east"]
    rows = table[table["group"] == "west"]
    plain = eq.fit(eq.MatchingModel.linear(eq.TU, phi="z"), cell_data(rows))
    close(fits["west"].params, plain.params * table["z"].std(), 1e-7)
    new = rows.assign(z=rows["z"] / 2)
    fits.save(tmp_path / "all")
    fits["west"].save(tmp_path / "one")
    for fit in (
        fits["west"],
        pickle.loads(pickle.dumps(fits))["west"],
        pickle.loads(pickle.dumps(fits["west"])),
        eq.load(tmp_path / "all", model, cell_data(table))["west"],
        eq.load(tmp_path / "one", model, cell_data(table)),
    ):
        same_frames(fit.predict(new), plain.predict(new))
    with pytest.raises(eq.InputError, match="not made with this model"):
        eq.load(tmp_path / "one", model, cell_data(rows))
    alone = eq.load(tmp_path / "all")["west"]
    assert "phi:scale(z)" in alone.summary() and alone.se.equals(fits["west"].se)
    with pytest.raises(eq.InputError, match=r"eq.load\(path, model, data\)"):
        alone.predict()
    assert all(key in repr(eq.compare(fits)) for key in GROUPS)


def test_fits_of_a_lambda_pickle_and_keep_their_values():
    power = [1.0]
    model = eq.MatchingModel(lambda theta, own: eq.TU(theta * own["z"] ** power[0]), 0.0)
    fits = eq.fit_each(model, cell_data(cells()), by="group")
    before, power[0] = fits["north"].predict(), 2.0
    same_frames(pickle.loads(pickle.dumps(fits))["north"].predict(), before)
    same_frames(fits["north"].predict(), before)


def test_a_group_of_weighted_couples():
    rng = np.random.default_rng(2)
    x, t = rng.integers(3, size=(2, 600))
    table = pd.DataFrame({"x": x, "y": (x + rng.integers(4, size=600)) // 2, "t": t})
    table["w"] = rng.uniform(1, 2, 600) * (1 + t)
    model = eq.MatchingModel.linear(eq.TU, phi="I((x - y)**2)")

    def data(rows):
        return eq.MatchingData.from_couples(rows, "x", "y", market="t", weight="w")

    same_fits(eq.fit_each(model, data(table))[2], eq.fit(model, data(table[t == 2])))


def test_a_group_of_products_and_one_that_fails():
    table, model = products(), eq.DemandModel.nested_logit("prices", absorb="product_ids")
    table.loc[table["group"] == "north", "prices"] = 1.0
    with pytest.warns(RuntimeWarning, match="1 of 3 fits"):
        fits = eq.fit_each(model, eq.DemandData(table), by="group")
    rows = table[table["group"] == "west"]
    found, wanted = fits["west"], eq.fit(model, eq.DemandData(rows))
    same_fits(found, wanted)
    close(found.j_test(), wanted.j_test(), 1e-6)
    same_frames(found.xi.to_frame(), wanted.xi.to_frame())
    failed = fits["north"]
    assert not failed.converged and "NO: The mean's terms prices are absorbed" in failed.summary()
    with pytest.raises(eq.InputError, match="prices are absorbed"):
        failed.predict()


@SMALL_RULE
def test_a_group_of_choices():
    rng = np.random.default_rng(3)
    ids = ["market_ids", "agent_ids", "choice_ids", "product_ids"]
    index = pd.MultiIndex.from_product([range(2), range(60), range(3), range(2)], names=ids)
    table = index.to_frame(index=False).assign(x=rng.normal(size=len(index)))
    taste = rng.normal(1, 1.5, 120).repeat(6)
    utility = (taste * table["x"].to_numpy() + rng.gumbel(size=720)).reshape(-1, 2)
    best = np.maximum(utility.max(1), rng.gumbel(size=360))
    table["chosen"], table["available"] = (utility == best[:, None]).ravel(), 1
    table.loc[[714, 715], ["chosen", "available"]] = False, 0
    table = shuffled(table.assign(weights=rng.uniform(1, 2, 120).repeat(6)), rng)
    model = eq.DemandModel.mixed_logit("0 + C(product_ids)", random="0 + x", sigma=[1.0], xi=False)

    def data(rows):
        return eq.DemandData(None, eq.GaussHermite(5), choices=rows, people="within markets")

    found = eq.fit_each(model, data(table))[1]
    wanted = eq.fit(model, data(table[table["market_ids"] == 1]))
    same_fits(found, wanted)
    same_frames(found.probabilities(), wanted.probabilities())
