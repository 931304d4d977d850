"""Saved fits, checkpoints, pickles, and tables of several fits."""

import io
import json
import os
import pickle
import shutil
import zipfile

import equinox as eqx
import jax
import numpy as np
import optax
import pandas as pd
import pytest

import eqsolve as eq
from eqsolve.estimation.storage.versions import VERSION
from tests import saved
from tests.saved import DEMAND, MATCHING, cells, matches, products, purchases
from tests.support import SMALL_RULE, close, run_python

# The saved shares were made with five nodes, so that rule is exact for them.
pytestmark = SMALL_RULE
FOLDERS = [saved.FOLDER / f"version{number}" for number in range(1, VERSION + 1)]


@pytest.fixture(scope="module")
def fit():
    return eq.fit(MATCHING, matches())


@pytest.fixture(scope="module")
def demand():
    return eq.fit(DEMAND, purchases())


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.eqsolve"


@pytest.mark.parametrize("name", ["matching", "demand", "fits", "bootstrap"])
@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_each_version_opens_alone_and_with_its_model(name, folder):
    params, se = json.loads((folder / "values.json").read_text())[name]
    source = (DEMAND, purchases()) if name == "demand" else (MATCHING, matches())
    for found in (eq.load(folder / f"{name}.eqsolve", *given) for given in ((), source)):
        close(found.params, params)
        close(found.se, se, rtol=1e-14)
    if name == "demand":
        close(found.predict()["shares"], products()["shares"], rtol=1e-9)
    if name == "fits":
        assert list(found.params.index) == ["Ayr", "Bath", "Cork", "Köln"]


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_checkpoint_of_each_version_resumes(fit, path, folder):
    shutil.copy(folder / "checkpoint.eqsolve", path)
    seen = []
    resumed = eq.fit(MATCHING, matches(), checkpoint=path, callback=seen.append)
    assert seen[0].step == 3
    close(resumed.params, fit.params, 1e-8)


def test_a_fit_alone_has_its_tables_and_tests(fit, demand, path):
    restricted = eq.fit(MATCHING, matches(), method=eq.Nested(fixed={"phi:same": 0}))
    for original in (demand, restricted, fit):
        original.save(path)
        found = eq.load(path)
        assert found.summary() == original.summary() and found.to_latex() == original.to_latex()
        assert found.cov.equals(original.cov) and eqx.tree_equal(found.theta, original.theta)
        assert original is not demand or found.j_test() == demand.j_test()
    assert found.lr_test(restricted) == fit.lr_test(restricted)
    assert (found.aic, found.deviance) == (fit.aic, fit.deviance)
    assert found.delta_method(lambda t: t["phi"] ** 2).equals(
        fit.delta_method(lambda t: t["phi"] ** 2)
    )
    assert eq.fit(MATCHING, matches(), init=found).steps == 0
    with pytest.raises(eq.InputError, match=r"eq.load\(path, model, data\)"):
        found.predict()


@pytest.mark.filterwarnings("ignore:.*implied costs are negative")
def test_with_its_model_and_data_it_has_everything(fit, demand, path):
    fit.save(path)
    shuffled = cells().sample(frac=1, random_state=0).assign(unused=1)
    found = eq.load(path, MATCHING, matches(shuffled))
    columns = ["predicted", "se"]
    close(
        found.predict(interval=0.9).sort_index()[columns], fit.predict(interval=0.9)[columns], 1e-7
    )
    demand.save(path)
    found, merged = eq.load(path, DEMAND, purchases()), products().assign(firm_ids=0)
    close(found.xi, demand.xi, 1e-8)
    close(
        found.equilibrium(merged, interval=0.9),
        demand.equilibrium(merged, interval=0.9),
        1e-6,
        1e-8,
    )


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (MATCHING, {"count": lambda t: t["count"] + (t.index == 7)}, "differ in column 'count'"),
        (MATCHING, {"u": lambda t: t["u"].to_numpy()[::-1]}, "differ in column 'u'"),
        (eq.MatchingModel.linear(eq.TU, phi="u"), {}, "has parameters"),
        (eq.MatchingModel.linear(eq.NTU, phi="u + same"), {}, "its model is TU"),
        (eq.MatchingModel.linear(eq.TU, phi="u + same", offset="u"), {}, "its objective is"),
        (DEMAND, {}, "DemandData"),
    ],
)
def test_another_model_or_other_data_are_refused(fit, path, model, change, message):
    fit.save(path)
    with pytest.raises(eq.InputError, match=message):
        eq.load(path, model, matches(cells().assign(**change)))


def test_a_network_and_a_build_of_ones_own(path):
    def build(theta, own):
        return eq.TU(
            theta["layer"](own["u"].reshape(1, -1)).reshape(own.shape) + theta["k"][0] * own["same"]
        )

    layer = eqx.nn.Linear(1, 1, use_bias=False, key=jax.random.key(0))
    model = eq.MatchingModel(build, {"layer": layer, "k": (0.1,)})
    original = eq.fit(model, matches())
    original.save(path)
    close(eq.load(path).theta["layer"]["weight"], original.theta["layer"].weight)
    assert eqx.tree_equal(eq.load(path, model, matches()).theta, original.theta)


@pytest.mark.parametrize(
    "names",
    [
        pd.date_range("2020-01-01", periods=4, tz="Europe/Paris"),
        pd.period_range("2020Q1", periods=4, freq="Q"),
        pd.Index([1.5, 2, 3, 4]),
        pd.date_range("2020-01-01", periods=4).date,
    ],
)
def test_the_names_of_many_fits_keep_their_type(names, path):
    fits = eq.fit_each(MATCHING, matches(cells().assign(town=names.repeat(9))))
    fits.save(path)
    assert eq.load(path).to_frame().equals(fits.to_frame())


def rewritten(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {own: archive.read(own) for own in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for own, contents in members.items():
            archive.writestr(own, change(contents) if own == name else contents)


def test_cut_foreign_and_newer_files(fit, path):
    fit.save(path)
    whole, arrays = path.read_bytes(), io.BytesIO()
    np.savez(arrays, x=np.ones(2))
    flipped = whole[:200] + bytes([whole[200] ^ 1]) + whole[201:]
    cuts = [whole[:size] for size in range(0, len(whole), 97)]
    for contents in [*cuts, flipped, arrays.getvalue(), pickle.dumps({}), b"a,b\n1,2\n"]:
        path.write_bytes(contents)
        with pytest.raises(eq.InputError, match="not saved by eqsolve, or has been cut"):
            eq.load(path)
    fit.save(path)
    rewritten(path, "manifest.json", lambda text: text.replace(b'"version": 2', b'"version": 99'))
    with pytest.raises(eq.InputError, match=r"version 99.*Install a newer"):
        eq.load(path)
    fit.save(path)
    np.save(pickled := io.BytesIO(), np.array([{}]), allow_pickle=True)
    rewritten(path, "0.npy", lambda _: pickled.getvalue())
    with pytest.raises(eq.InputError, match="Object arrays cannot be loaded"):
        eq.load(path)


def test_a_write_that_fails_leaves_the_old_file(fit, demand, path, monkeypatch):
    def full(_):
        raise OSError("no space")

    fit.save(path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        demand.save(path)
    assert list(path.parent.iterdir()) == [path] and eq.load(path).params.equals(fit.params)


def test_pickles(fit, demand):
    for original in (fit, demand):
        found = pickle.loads(pickle.dumps(original))
        assert found.summary() == original.summary()
        close(*(own.predict().select_dtypes("number") for own in (found, original)), 1e-8)
    for original in (eq.fit_each(MATCHING, matches()), fit.bootstrap(3)):
        assert pickle.loads(pickle.dumps(original)).params.equals(original.params)


KILLED = """
import os, signal, sys
import eqsolve as eq
from tests import saved

def kill(step):
    if step.step == 2:
        os.kill(os.getpid(), signal.SIGKILL)

eq.fit(saved.DEMAND, saved.purchases(), checkpoint=sys.argv[1], callback=kill)
"""


def test_a_fit_resumes_after_its_process_is_killed(demand, path):
    with run_python("-c", KILLED, path) as process:
        assert process.wait(400) == -9
    seen = []
    resumed = eq.fit(DEMAND, purchases(), checkpoint=path, callback=seen.append)
    assert resumed.converged and seen[0].step > 1
    close(resumed.to_frame().iloc[:, :2], demand.to_frame().iloc[:, :2], rtol=1e-6)
    with pytest.raises(eq.InputError, match="not a checkpoint of this"):
        eq.fit(DEMAND, purchases(), checkpoint=path, init={"sigma:x": 2.0})
    with pytest.raises(eq.InputError, match="not a checkpoint of this"):
        eq.fit(MATCHING, matches(), checkpoint=path)
    with pytest.raises(eq.InputError, match="is a checkpoint"):
        eq.load(path)


@pytest.mark.filterwarnings("ignore:The fit has not converged")
def test_optax_resumes_with_its_momentum_and_its_minibatches(path):
    def run(steps, **options):
        method = eq.Nested(optax.adam(0.05), max_steps=steps, batch_size=2)
        return eq.fit(MATCHING, matches(), method=method, **options).params

    run(4, checkpoint=path)
    close(run(9, checkpoint=path), run(9), 1e-9)


def test_a_theta_from_ones_own_loop_becomes_a_fit(fit):
    loss = eq.objective(MATCHING, matches())
    step, theta = jax.jit(jax.grad(loss)), loss.init
    with pytest.warns(RuntimeWarning, match="gradient is not yet small"):
        close(loss.to_fit(theta).params, 0)
    for _ in range(150):
        theta = jax.tree.map(lambda own, slope: own - 8 * slope, theta, step(theta))
    found = loss.to_fit(theta)
    assert found.converged and found.steps == 0
    close(found.params, theta["phi"])
    close(found.se, fit.se, rtol=1e-5)
    close(found.predict()["predicted"], fit.predict()["predicted"], rtol=1e-5)


def test_to_fit_keeps_the_objectives_own_weights():
    one_step = eq.fit(DEMAND, purchases(), estimator=eq.GMM(1, initial_update=True))
    loss = eq.objective(DEMAND, purchases(), estimator=eq.GMM(initial_update=True))
    found = loss.to_fit(one_step.theta)
    close([found.objective, *found.se], [loss(one_step.theta), *one_step.se], rtol=1e-8)


def test_fits_side_by_side(fit, demand):
    table = eq.compare({"<b>TU & co": fit, "50%": demand}, stars=True)
    frame = table.to_frame()
    close(frame["50%"].dropna(), demand.to_frame()[["estimate", "se"]])
    assert frame.loc["phi:u", "50%"].isna().all()
    assert f"{fit.params['phi:u']:.3f}***" in repr(table) and f"({fit.se['phi:u']:.3f})" in repr(
        table
    )
    assert r"\textless{}b\textgreater{}TU \& co & 50\%" in table.to_latex()
    assert "&lt;b&gt;TU &amp; co" in table._repr_html_() and "<b>" not in table._repr_html_()
    named = eq.compare([fit, fit], rows={"phi:same": "Same type"}, digits=1)
    assert list(named.to_frame().index) == ["Same type"] and "phi:u" not in repr(named)
    with pytest.raises(eq.InputError, match="Did you mean 'phi:same'"):
        eq.compare([fit], rows=["phi:sam"])
