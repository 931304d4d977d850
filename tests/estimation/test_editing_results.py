"""Editing what a result has returned changes nothing that it returns later."""

import copy

import jax
import numpy as np
import pandas as pd
import pytest

import eqsolve as eq
from tests.saved import MATCHING, matches, products


def spoil(output):
    for leaf in jax.tree.leaves(output):
        if isinstance(leaf, np.ndarray):
            leaf[...] = 0
        if isinstance(leaf, pd.Series | pd.DataFrame):
            leaf.iloc[0] = leaf.iloc[-1]
            for axis in leaf.axes:
                axis.names = ["edited"] * axis.nlevels


def check(result, names):
    def outputs():
        found = (getattr(result, name) for name in names.split())
        return [own() if callable(own) else own for own in found]

    before = copy.deepcopy(outputs())
    spoil(outputs())
    for old, new in zip(*map(jax.tree.leaves, (before, outputs())), strict=True):
        if isinstance(old, np.ndarray):
            np.testing.assert_array_equal(old, new)
        else:
            pd.testing.assert_frame_equal(pd.DataFrame(old), pd.DataFrame(new))


def test_many_fits_and_a_bootstrap():
    check(eq.fit_each(MATCHING, matches()), "params se cov theta objective steps to_frame")
    check(eq.fit(MATCHING, matches()).bootstrap(8), "params se cov conf_int")


def test_a_matching_fit():
    fit = eq.fit(MATCHING, matches())
    check(fit, "params se theta cov starts to_frame predict fixed_effects counterfactual")
    with pytest.raises(AttributeError, match="cannot be changed"):
        fit.params = 2 * fit.params


@pytest.mark.filterwarnings("ignore:.*implied costs are negative")
def test_a_demand_fit():
    fit = eq.fit(eq.DemandModel.logit("1 + prices + x"), eq.DemandData(products()))
    check(fit, "params delta xi predict elasticities consumer_surplus costs equilibrium")
