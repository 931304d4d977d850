"""Panels of individual choices: electricity suppliers beside xlogit, and simulated ones."""

import time
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import ndtri

import eqsolve as eq
from benchmarks.estimates import DATA
from benchmarks.timing import Row, Timing, contest, peak_megabytes

COLUMNS = ["pf", "cl", "loc", "wk", "tod", "seas"]
TERMS = " + ".join(["0", *COLUMNS])
MODEL = eq.DemandModel.mixed_logit("0", individual=TERMS, random=TERMS, sigma=[0.1] * 6, xi=False)
DRAWS = 600


def halton(table):
    """xlogit's default draws, as each person's own agents."""
    from xlogit import MixedLogit

    people = table["agent_ids"].unique()
    draws = MixedLogit()._generate_halton_draws(len(people), DRAWS, len(COLUMNS))
    nodes = ndtri(draws).transpose(0, 2, 1).reshape(-1, len(COLUMNS))
    agents = pd.DataFrame(nodes).add_prefix("nodes")
    return agents.assign(agent_ids=people.repeat(DRAWS), weights=1 / DRAWS)


def by_xlogit(table, **options):
    from xlogit import MixedLogit

    model = MixedLogit()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.fit(
            table[COLUMNS],
            table["chosen"],
            COLUMNS,
            table["product_ids"],
            table["choice_ids"],
            dict.fromkeys(COLUMNS, "n"),
            panels=table["agent_ids"],
            n_draws=DRAWS,
            verbose=0,
            **options,
        )
    return model


def electricity_table():
    """None if the data are absent."""
    if not (DATA / "electricity_long.csv").exists():
        return None
    names = {"id": "agent_ids", "chid": "choice_ids", "alt": "product_ids", "choice": "chosen"}
    return pd.read_csv(DATA / "electricity_long.csv").rename(columns=names)


def error(log_likelihood):
    return abs(log_likelihood / -3888.465 - 1)


def electricity():
    if (table := electricity_table()) is None:
        return []
    agents = halton(table)

    def ours():
        return eq.fit(
            MODEL, eq.DemandData(None, agents, choices=table, outside=False)
        ).log_likelihood

    peers = [
        (
            f"xlogit ({name})",
            lambda own=name: by_xlogit(table, optim_method=own).loglikelihood,
            error,
        )
        for name in ("BFGS", "L-BFGS-B")
    ]
    return [contest("Electricity panel, 600 draws", ("eqsolve", ours, error), peers, 1e-6, 3)]


def million_rows(people=50_000, times=5, goods=4):
    """Simulated, with four normal coefficients and 200 draws."""
    rng, terms = np.random.default_rng(0), "0 + x0 + x1 + x2 + x3"
    x = rng.normal(size=(people, times, goods, 4))
    utilities = (x * rng.normal(0.5, 0.7, (people, 1, 1, 4))).sum(3) + rng.gumbel(size=x.shape[:3])
    ids = dict(
        zip(("agent_ids", "choice_ids", "product_ids"), np.indices(x.shape[:3]).reshape(3, -1))
    )
    chosen = (utilities == utilities.max(2, keepdims=True)).ravel()
    table = pd.DataFrame(x.reshape(-1, 4)).add_prefix("x").assign(**ids, chosen=chosen)
    half = eq.Sobol(128).nodes(4)[0][:100]
    agents = pd.DataFrame(np.vstack([half, -half])).add_prefix("nodes").assign(weights=1 / 200)
    model = eq.DemandModel.mixed_logit(
        "0", individual=terms, random=terms, sigma=[0.3] * 4, xi=False
    )
    start = time.perf_counter()
    fit = eq.fit(model, eq.DemandData(None, agents, choices=table, outside=False))
    fit.probabilities()
    seconds, error = (
        time.perf_counter() - start,
        np.abs(fit.params.abs() - np.repeat([0.7, 0.5], 4)).max(),
    )
    if not (fit.converged and error < 0.05):
        raise AssertionError(fit.summary())
    timing = Timing("eqsolve", seconds, seconds, error)
    return [Row(f"{len(table):,} choice rows, 200 draws", timing, megabytes=peak_megabytes())]


def risk(theta, market):
    nodes, weights = market.nodes(1)

    def utility(delta, node):
        aversion = jnp.exp(theta["mean"] + jnp.exp(theta["log_sd"]) * node[0])
        chance, prize = market["chance"], market["prize"]
        sure_thing = -jnp.log1p(chance * jnp.expm1(-aversion * prize)) / aversion
        return delta + theta["precision"] * sure_thing

    return eq.NARUM(utility, eq.Draws(nodes, weights))


LOTTERIES = eq.DemandModel("0", risk, {"mean": -1.0, "log_sd": -1.0, "precision": 1.0}, xi=False)
TRUTH = {"mean": -0.7, "log_sd": -0.5, "precision": 3.0}


def lotteries(rng, people):
    """Simulated: each person picks one of three lotteries on 5 to 12 occasions."""
    person = np.arange(people).repeat(rng.integers(5, 13, people))
    aversion = rng.lognormal(TRUTH["mean"], np.exp(TRUTH["log_sd"]), people)[person, None]
    chance = rng.uniform(0.15, 0.95, (len(person), 3))
    prize = rng.uniform(1.5, 2.5, chance.shape) / chance
    worth = -np.log(1 - chance + chance * np.exp(-aversion * prize)) / aversion
    best = (TRUTH["precision"] * worth + rng.gumbel(size=chance.shape)).argmax(1)
    occasion, good = np.indices(chance.shape).reshape(2, -1)
    ids = {"agent_ids": person[occasion], "choice_ids": occasion, "product_ids": good}
    columns = {"chance": chance.ravel(), "prize": prize.ravel(), "chosen": best[occasion] == good}
    return pd.DataFrame(ids | columns)
