"""Text and integers in the columns that a user's functions read, in systems and in matching."""

import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm

import eqsolve as eq
from tests.support import close

RNG = np.random.default_rng(0)
GOODS = pd.DataFrame({"good": 10_000 + 4000 * np.arange(6), "kind": ["pub", "priv"] * 3})
GOODS = GOODS.assign(share=RNG.uniform(0.02, 0.1, 6), people=RNG.integers(8000, 30_000, 6))
GOODS = GOODS.assign(place=np.arange(6), day=pd.Timestamp("2020-01-01"))
CELLS = pd.DataFrame(
    {"x": np.repeat([10_000, 20_000, 30_000], 3), "y": ["farm", "mill", "pub"] * 3}
)
CELLS = CELLS.assign(u=RNG.normal(size=9), count=100.0, hours=1.0)


def system(term, values=0.0):
    """The true coefficient is 0.5 if `term` gives `values`."""

    def build(theta, market):
        def shares(p):
            odds = jnp.exp(p + theta * term(market))
            return odds / (1 + odds.sum())

        return eq.System(shares, market["share"], normalization=None)

    table = GOODS.assign(w=np.log(GOODS["share"] / (1 - GOODS["share"].sum())) - 0.5 * values)
    model = eq.SystemModel(build, 0.1, moments=lambda theta, market, p: market["w"] - p)
    return eq.fit(model, eq.SystemData(table))


def matching(build, table=CELLS, outcomes=None):
    model = eq.MatchingModel(build, {"a": 0.0, "m": 0.0} if outcomes else 0.0, outcomes=outcomes)
    return eq.fit(model, eq.MatchingData(table, "x", "y", "count"), estimator=eq.MLE(se="robust"))


@pytest.mark.parametrize(
    "fit",
    [
        lambda f: system(lambda market: f(market["kind"])),
        lambda f: eq.fit(
            eq.SystemModel(
                lambda t, m: eq.System(jnp.exp, m["share"], normalization=None),
                0.0,
                moments=lambda t, m, p: p - t * f(m["kind"]),
            ),
            eq.SystemData(GOODS),
        ),
        lambda f: matching(lambda t, c: eq.TU(t * c["u"] * f(c["y"]))),
        lambda f: matching(lambda t, c: eq.TU(t["a"] * c["u"]), outcomes=lambda t, c: f(c["y"])),
    ],
)
@pytest.mark.parametrize(
    "compare",
    [
        lambda column: jnp.where(column == "pub", 2.0, 1.0),
        lambda column: jnp.asarray(column[..., None])[..., 0] != "pub",
        lambda column: column in ("pub", "mill"),
    ],
)
def test_comparing_codes_with_text_is_refused(fit, compare):
    with pytest.raises(eq.InputError, match="compares an array with 'pub'"):
        fit(compare)
    assert sys.getprofile() is None


def test_other_misuses_of_columns_are_named():
    with pytest.raises(eq.InputError, match="compares an array with Timestamp"):
        system(lambda market: market["day"] == pd.Timestamp("2020-01-01"))
    with pytest.raises(eq.InputError, match=r"astype\(int\)"):
        system(lambda market: jnp.arange(6.0)[market["place"]])
    with pytest.raises(eq.InputError, match="negative power"):
        system(lambda market: market["kind"] ** -1)


def test_a_systems_integers_do_not_overflow():
    def term(market):
        by_place = jnp.arange(6.0)[market["place"].astype(int)] * market["kind"]
        powers = (market["people"] ** 5 + market["good"] ** 5) / 1e22
        return powers + 1e4 * market["people"] ** -1 + by_place

    numbers = GOODS[["people", "good", "place"]].astype(float).assign(kind=[1, 0] * 3)
    values = np.asarray(term({name: own.to_numpy() for name, own in numbers.items()}))
    close(system(term, values).params, 0.5, 1e-8)


def test_integer_types_do_not_overflow_and_can_still_index():
    fifth = (1.0 * CELLS["x"]) ** 5 / 1e22
    table = CELLS.assign(count=1e4 * np.exp(0.25 * CELLS["u"] * fifth), hours=1 + fifth)
    fit = matching(
        lambda t, c: eq.TU(t["a"] * c["u"] * (c["x"] ** 5 / 1e22)),
        table,
        lambda t, c: norm.logpdf(c["hours"], t["m"] + c["x"] ** 5 / 1e22),
    )
    close(fit.params, [0.5, 1], 1e-7)
    by_type = jnp.asarray(fifth.unique())
    fit = matching(lambda t, c: eq.TU(t * c["u"] * by_type[c["x"] // 10_000 - 1]), table)
    close(fit.params, 0.5, 1e-7)

    def totals(after):
        weights = [after["x"] ** 5 / 1e22, by_type[after["x"] // 10_000 - 1], after["y"] == "pub"]
        return [after["predicted"] @ own for own in weights]

    wanted = [table["count"] @ own for own in (fifth, fifth, table["y"] == "pub")]
    close(fit.predict(statistic=totals)["estimate"], wanted, rtol=1e-7)
    with pytest.raises(eq.InputError, match="with 'Pub', which is not among"):
        fit.predict(statistic=lambda after: after["predicted"] @ (after["y"] == "Pub"))
