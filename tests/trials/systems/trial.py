"""One random fit of a user's own system, with each output against `reference.py`."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.stats

import eqsolve as eq
from tests.trials import common
from tests.trials.common import agree, check_interval, refused, same
from tests.trials.systems import reference

CHECKED = {"predict", "j_test", "moments", "sensitivity"}
# How one economy is written: with a mean of zero, with an outside option, as excess supplies in
# wild units, or in wages that have a bound.
KINDS = ("mean", "outside", "excess", "bounded")
TRUTH = {"decay": 1.0, "level": 0.5, "slope": 0.8}


def table_of(rng, kind, sizes, markets=40):
    """Shuffled rows, under an index of their own."""
    sizes = rng.choice(sizes, markets)
    market, rows = np.arange(markets).repeat(sizes), sizes.sum()
    table = pd.DataFrame({"market": [f"m{t}" for t in market], "x": rng.uniform(0, 3, rows)})
    table["good"] = table.groupby("market").cumcount()
    table["region"] = rng.integers(25, size=rows)
    for name, sd in (("residents", 1.0), ("jobs", 0.7)):
        table[name] = rng.lognormal(0, sd, rows)
        table[name] /= table.groupby("market")[name].transform("sum")
    table["jobs"] *= 0.6 if kind == "outside" else 1
    table["unit"] = 10.0 ** rng.integers(-12, 12, rows)
    table = table.sample(frac=1, random_state=rng).set_axis(7 * rng.permutation(rows))
    p = reference.log_prices(table, TRUTH["decay"], kind)
    table["z"] = p - reference.log_prices(table, 0.0, kind)
    noise = rng.normal(0, 0.05, rows) * (0.5 + table["x"] / 3)
    return table.assign(y=TRUTH["level"] + TRUTH["slope"] * p + noise)


def instruments(market, xp):
    return xp.column_stack([market["x"] ** 0, market["x"], market["z"], xp.log(market["jobs"])])


def model_of(kind, by_moments):
    def build(theta, market):
        access = jnp.exp(-theta["decay"] * jnp.abs(market["x"][:, None] - market["x"]))

        def workers(odds):
            return odds * ((market["residents"] / (access @ odds + (kind == "outside"))) @ access)

        jobs = market["jobs"]
        if kind == "bounded":
            return eq.System(workers, jobs, normalization=eq.Pin(0, 1.0), bounds=(0, None))
        if kind == "excess":
            zeros = np.zeros(len(jobs))
            return eq.System(lambda p: market["unit"] * (workers(jnp.exp(p)) - jobs), zeros)
        rule = eq.Mean() if kind == "mean" else None
        return eq.System(lambda p: workers(jnp.exp(p)), jobs, normalization=rule)

    def errors(theta, market, p):
        p = jnp.log(p) if kind == "bounded" else p
        return market["y"] - theta["level"] - theta["slope"] * p

    def moments(theta, market, p):
        return errors(theta, market, p)[:, None] * instruments(market, jnp)

    def log_likelihood(theta, market, p):
        z = errors(theta, market, p) / jnp.exp(theta["spread"])
        return -(z**2) / 2 - theta["spread"] - np.log(2 * np.pi) / 2

    start = {"decay": 0.5, "level": 0.0, "slope": 1.0}
    if by_moments:
        return eq.SystemModel(build, start, moments=moments)
    return eq.SystemModel(build, start | {"spread": 0.0}, log_likelihood=log_likelihood)


def run(seed, **given):
    rng = np.random.default_rng(seed)
    menu = {"kind": KINDS, "steps": (0, 1, 2), "se": ("robust", "cluster", "model")}
    menu |= {"cluster": ("market", "region"), "method": ("Nested", "MPEC")}
    menu |= {"fixed": (False, False, True), "sizes": ((5,), (4, 5)), "replicates": (None, 40)}
    design = {name: own[rng.integers(len(own))] for name, own in menu.items()} | given
    if design["steps"] and design["se"] == "model":  # no steps of GMM stand for a likelihood
        design["se"] = "robust"
    common.describe(**design)
    with common.only_warnings():
        check(rng, **design)


def check(rng, kind, steps, se, cluster, method, fixed, sizes, replicates):
    table, model = table_of(rng, kind, sizes), model_of(kind, steps > 0)
    data = eq.SystemData(table, cluster=cluster)
    estimator = eq.GMM(steps, se) if steps else eq.MLE(se)
    method = getattr(eq, method)(fixed={"level": TRUTH["level"]} if fixed else None)
    fit = eq.fit(model, data, estimator=estimator, method=method)

    labels = [*TRUTH, *["spread"] * (not steps)]
    free = [label for label in labels if not (fixed and label == "level")]

    def named(vector):
        return TRUTH | dict(zip(free, vector))

    def errors(vector):
        theta = named(vector)
        p = reference.log_prices(table, theta["decay"], kind)
        return table["y"].to_numpy() - theta["level"] - theta["slope"] * p

    start = np.array([TRUTH[label] for label in free if label in TRUTH])
    clusters = table[cluster].to_numpy() if se == "cluster" else None
    if steps:
        z = instruments(table, np)
        found = reference.by_moments(lambda at: errors(at)[:, None] * z, start, steps, clusters)
    else:
        found = reference.by_likelihood(errors, start, se, clusters)
    vector, cov, objective = found[:3]
    common.check_fit(
        fit,
        pd.Series(named(vector))[labels],
        pd.DataFrame(cov, free, free).reindex(index=labels, columns=labels, fill_value=0),
        rng,
        objective=objective,
        observations=len(table),
        log_likelihood=False if steps else -objective * len(table),
        degrees_of_freedom=len(free),
        steps_of_gmm=steps or 1,
        replicates=replicates if se != "model" else None,
    )
    if steps == 2:
        df = 4 - len(free)
        agree("j_test", fit.j_test(), [objective, df, scipy.stats.chi2.sf(objective, df)], 1e-5)
    else:
        with refused("j_test", "J test"):
            fit.j_test()

    def prices(vector, table):
        p = reference.log_prices(table, named(vector)["decay"], kind)
        return np.exp(p) if kind == "bounded" else p

    def errors_of(function):
        slopes = np.atleast_2d(reference.differences(function, vector))
        return np.sqrt(np.einsum("ik,kl,il->i", slopes, cov, slopes))

    def gain(theta, new, old):
        return theta["slope"] * (new["x"] @ new["p"] - old["x"] @ old["p"])

    def true_gain(vector):
        sides = ({"x": own["x"].to_numpy(), "p": prices(vector, own)} for own in (new, table))
        return gain(named(vector), *sides)

    new = table.assign(x=table["x"] / 2).drop(columns="y")
    if rng.random() < 0.5:
        fit = common.saved_and_loaded(fit, model, data)
    if steps:
        tables = fit.moments()._asdict() | {"sensitivity": fit.sensitivity().loc[free]}
        tables["jacobian"] = tables["jacobian"][free]
        for name, wanted in found[3].items():
            label = name if name == "sensitivity" else f"moments {name}"
            agree(label, tables[name], wanted, 0, 1e-5 * np.abs(wanted).max() + 1e-9)
    else:
        with refused("moments", "no moments"):
            fit.sensitivity()
    agree("predict", fit.predict()["p"], prices(vector, table), 1e-6, 1e-6)
    after, wanted = fit.predict(new, interval=0.9), prices(vector, new)
    same("predict", after.index, new.index)
    same("predict", after["good"], new["good"])
    agree("predict", after["p"], wanted, 1e-6, 1e-6)
    check_interval("predict", after, wanted, errors_of(lambda at: prices(at, new)), 0.9, 1e-4, 1e-6)
    change = fit.predict(
        new, interval=0.9, statistic=lambda own: gain(own["theta"], own, own["baseline"])
    )
    check_interval("predict statistic", change, [true_gain(vector)], errors_of(true_gain), 0.9)
