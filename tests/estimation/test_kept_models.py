"""A fit keeps its model as it was fitted, or refuses; and a file knows its model and its data."""

import copy
import pickle
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import eqsolve as eq
from eqsolve.matching.estimators.base import MatchingStudy
from tests import saved
from tests.saved import MATCHING, cells, matches, products
from tests.support import SMALL_RULE, close

SCALE = 1.0  # a script's global, which some tests change
NEW = cells().query("x < 2 and town == 'Ayr'").assign(u=lambda table: table["u"] + table["x"] / 2)


def scaled(theta, own):
    return eq.NTU(theta["b"] * SCALE * own["u"])


def model_of(function, start=0.0):
    return eq.MatchingModel(lambda theta, own: eq.NTU(function(theta["b"], own["u"])), {"b": start})


def predicted(fit):
    return fit.predict(NEW)["predicted"]


@pytest.fixture(scope="module")
def plain():
    """Every model of `b * k * u` predicts as this one does, and it reads nothing of the user's."""
    return eq.fit(eq.MatchingModel.linear(eq.NTU, phi="u"), matches())


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.eqsolve"


def test_fits_from_a_loop_keep_their_own_values(plain):
    weights, fits = np.ones(1), {}
    model = model_of(lambda b, u: b * k * weights[0] * u)
    for k in (1.0, 2.0):
        fits[k] = eq.fit(model, matches())
    weights[0], model.build, model.normalization = 7.0, None, None
    for own, fit in fits.items():
        close(own * fit.params, plain.params, 1e-8)
        close(predicted(fit), predicted(plain), rtol=1e-7)
    close(fits[1.0].bootstrap(4).params, plain.bootstrap(4).params, 1e-7)


def test_a_loaded_fit_a_pickle_and_an_objective_keep_a_global(plain, path, monkeypatch):
    model = eq.MatchingModel(scaled, {"b": 0.0})
    fit, loss = eq.fit(model, matches()), eq.objective(model, matches())
    fit.save(path)
    loaded = eq.load(path, model, matches())
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    for own in (
        loaded,
        pickle.loads(pickle.dumps(fit)),
        copy.deepcopy(fit),
        loss.to_fit(fit.theta),
    ):
        close(predicted(own), predicted(plain), rtol=1e-7)
    with pytest.raises(eq.InputError, match="its objective is"):
        eq.load(path, model, matches())


def test_a_formula_keeps_its_functions_and_the_bootstrap_its_limits(plain):
    def times(u):
        return factor[0] * u

    factor, fixed = [2.0], {"phi:same": 0.0}
    model = eq.MatchingModel.linear(eq.NTU, phi="times(u) + same")
    fit = eq.fit(model, matches(), method=eq.Nested(fixed=fixed))
    factor[0], fixed["phi:same"] = 3.0, 1.0
    close(predicted(fit), predicted(plain), rtol=1e-7)
    close(fit.bootstrap(4).params["phi:same"], 0)


def test_side_effects_happen_in_the_fit_and_what_is_set_up_there_is_kept(plain):
    calls, cache = [], {}

    def index(b, u):
        calls.append(1)
        return b * cache.setdefault("k", len(calls)) * u

    fit = eq.fit(model_of(index), matches())
    assert calls and cache.pop("k") == 1
    close(predicted(fit), predicted(plain), rtol=1e-7)


@pytest.mark.parametrize("in_formula", [False, True])
def test_a_function_that_reads_a_changed_file_is_refused(plain, path, in_formula):
    def read(u):
        return float(path.read_text()) * u

    path.write_text("1")
    formula = eq.MatchingModel.linear(eq.NTU, phi="read(u)")
    fit = eq.fit(formula if in_formula else model_of(lambda b, u: b * read(u)), matches())
    for change in (lambda: path.write_text("2"), path.unlink):
        change()
        with pytest.raises(eq.InputError, match="no longer gives what it gave"):
            fit.predict(cells())
    path.write_text("1")
    close(predicted(fit), predicted(plain), rtol=1e-7)


def test_a_function_that_draws_random_numbers_is_refused():
    rng = np.random.default_rng(0)
    fit = eq.fit(model_of(lambda b, u: b * rng.uniform(1, 2) * u), matches())
    with pytest.raises(eq.InputError, match="no longer gives what it gave"):
        fit.predict()


def test_a_jitted_helper_is_traced_with_the_values_of_the_time(plain):
    k, helper = 1.0, jax.jit(lambda u: k * u)
    helper(jnp.ones((3, 3)))  # JAX now holds a trace with k = 1
    k = 2.0
    fit = eq.fit(model_of(lambda b, u: b * helper(u)), matches())
    k = 3.0
    close(2 * fit.params, plain.params, 1e-8)
    close(predicted(fit), predicted(plain), rtol=1e-7)


@SMALL_RULE
def test_demand_keeps_its_link_its_starts_and_its_surveys(path):
    def link(index, theta, market):
        return index * slope

    def moments(answers):
        return {"x": answers.mean(unit * answers["x"], given=answers.inside)}

    def data(value=0.9):
        return eq.DemandData(products(), eq.GaussHermite(5), surveys=survey(value))

    def survey(value):
        return eq.Survey(moments, {"x": value}, 20)

    slope, unit, sigma, own = 1.0, 1.0, np.array([0.5]), survey(0.9)
    model = eq.DemandModel.mixed_logit("1 + prices + x", random="0 + x", sigma=sigma, link=link)
    fit = eq.fit(model, eq.DemandData(products(), eq.GaussHermite(5), surveys=own))
    before = fit.survey_moments()
    slope, unit, sigma[0], own.observed["x"] = 2.0, 2.0, 0.0, 5.0
    fit.save(path)
    assert fit.survey_moments().equals(before)
    some = products().query("market_ids == 3")
    close(fit.predict(some)["shares"], some["shares"], rtol=1e-8)
    slope, unit, sigma[0] = 1.0, 1.0, 0.5
    close(eq.load(path, model, data()).survey_moments(), before, rtol=1e-7)
    with pytest.raises(eq.InputError, match="observed= of survey 1"):
        eq.load(path, model, data(1.0))


def table_with_roles():
    table = cells()
    return table.assign(
        pair=3 * table["x"] + table["y"], hundreds=100 * table["count"], row=table["x"]
    )


def with_roles(x="x", y="y", count="count", **roles):
    table = table_with_roles().sample(frac=1, random_state=len(roles))
    return eq.MatchingData(table, x, y, count, market="town", **roles)


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"cluster": "row"}, "cluster="),
        ({"cluster": ["pair", "town"]}, "cluster="),
        ({"cluster": "pair", "count": "hundreds"}, "count="),
        ({"cluster": "pair", "transfer": "u", "transfer_is": "paid"}, "transfer="),
        ({"cluster": "pair", "x": "y", "y": "x"}, "the data differ"),
    ],
)
def test_the_same_table_in_other_roles_is_refused(roles, message, path):
    eq.fit(MATCHING, with_roles(cluster="pair"), estimator=eq.MLE(se="cluster")).save(path)
    renamed = table_with_roles().eval("label = 20 - pair").rename(columns={"count": "n"})
    eq.load(path, MATCHING, eq.MatchingData(renamed, "x", "y", "n", market="town", cluster="label"))
    with pytest.raises(eq.InputError, match=message):
        eq.load(path, MATCHING, with_roles(**roles))


def test_version_1_knows_clusters_by_its_errors_and_counts_by_their_total():
    old = saved.FOLDER / "version1" / "clustered.eqsolve"
    eq.load(old, MATCHING, with_roles(cluster="pair"))
    with pytest.raises(eq.InputError, match="other standard errors"):
        eq.load(old, MATCHING, with_roles(cluster="row"))
    with pytest.raises(eq.InputError, match="observations"):
        eq.load(old, MATCHING, with_roles(count="hundreds", cluster="pair"))


def test_other_people_or_another_rule_are_refused(path):
    person, time, good = np.indices((12, 3, 2)).reshape(3, -1)
    x = np.sin(np.arange(len(good)) ** 2.0)
    ids = {"agent_ids": person, "choice_ids": time, "product_ids": good}
    table = pd.DataFrame(ids | {"x": x, "chosen": good == (person * time % 3 == 0)})

    def data(own, size=3):
        return eq.DemandData(None, eq.GaussHermite(size), choices=own, outside=False)

    model = eq.DemandModel.logit("0", individual="x", xi=False)
    eq.fit(model, data(table)).save(path)
    eq.load(path, model, data(table[::-1]))
    with pytest.raises(eq.InputError, match="the rule in agents="):
        eq.load(path, model, data(table, 4))
    with pytest.raises(eq.InputError, match="the data differ"):
        eq.load(
            path, model, data(table.drop(columns="choice_ids").assign(agent_ids=3 * person + time))
        )


@pytest.mark.parametrize(
    ("other", "where"),
    [
        (lambda b, u: jnp.minimum(b, 1.0) * u, "parameters"),
        (lambda b, u: b * jnp.minimum(u, 1.5), "data"),
    ],
)
def test_a_model_that_agrees_only_at_the_estimate_is_refused(other, where, path):
    fit = eq.fit(model_of(lambda b, u: b * u), matches())
    assert fit.params["b"] < 1 and cells()["u"].max() < 1.5
    fit.save(path)
    eq.load(path, model_of(lambda b, u: (2 * u) * (b / 2)), matches(cells()[::-1]))
    with pytest.raises(eq.InputError, match=f"at other values of the {where}"):
        eq.load(path, model_of(other), matches())


def test_a_checkpoint_knows_a_model_that_agrees_at_the_start(path):
    def run(s):
        return eq.fit(model_of(lambda b, u: jnp.sin(b * s) * u), matches(), checkpoint=path)

    close(run(1.0).params, run(1.0).params, 1e-9)
    with pytest.raises(eq.InputError, match="not a checkpoint of this"):
        run(1.1)


def test_a_checkpoint_from_before_a_default_changed_is_taken_up(path, monkeypatch):
    shutil.copy(saved.FOLDER / "version1" / "checkpoint.eqsolve", path)
    # The offset stands for a new default, which changes the objective a little.
    data = matches(cells().assign(small=np.cos(np.arange(36)) / 100))
    model, steps = eq.MatchingModel.linear(eq.TU, phi="u + same", offset="small"), []
    with pytest.raises(eq.InputError, match="not a checkpoint of this"):
        eq.fit(model, data, checkpoint=path)
    monkeypatch.setattr(MatchingStudy, "as_saved", lambda study, settings: copy.copy(study))
    resumed = eq.fit(model, data, checkpoint=path, callback=lambda own: steps.append(own.step))
    assert steps[0] == 3
    close(resumed.params, eq.fit(model, data).params, 1e-8)
