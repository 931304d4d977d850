"""The part for GPUs: large batches, beside peers on the same card and beside the host's CPU.

Run `make bench PART=gpu`. To end within ten minutes, the host's CPU takes a tenth of each batch,
and its time is multiplied by ten. Data are simulated, but for Nevo's and the electricity panel.
"""

import dataclasses
import math
import os

import jax
import numpy as np
import pandas as pd

import eqsolve as eq
from benchmarks import equilibria, estimates, panels
from benchmarks.equilibria import ACCURACY, SOLVER, margin_error
from benchmarks.floors import floor
from benchmarks.timing import PATIENCE, Row, measure, peak_megabytes
from eqsolve import demo

ON_GPU = jax.default_backend() != "cpu"
# A smaller fraction of each batch, to try these cases quickly or on a small card.
FRACTION = float(os.environ.get("EQSOLVE_BENCH_FRACTION", 1))
SHORTFALL = 1 if ON_GPU else 10


def _batch(markets):
    """The markets that the row stands for, and those that are computed."""
    computed = math.ceil(markets * FRACTION / SHORTFALL)
    return computed * SHORTFALL, computed


def _row(work, ours, accuracy, passes, peers=(), shortfall=SHORTFALL):
    """`ours` is `(call, error)`. Given its result, `passes` gives the arguments of its floor."""
    found = []
    timing = measure("eqsolve", ours[0], lambda own: found.append(own) or ours[1](own), 1.0)
    if not timing.error <= accuracy:
        raise AssertionError(f"{work}: eqsolve's error is {timing.error:g}, above {accuracy:g}")
    if shortfall > 1:
        name = "eqsolve, from a tenth of the markets"
        timing = dataclasses.replace(timing, name=name, best=timing.best * shortfall)
    row = Row(work, timing, megabytes=peak_megabytes(), floor=floor(*passes(*found)) * shortfall)
    for name, call, error in peers:
        peer = measure(name, call, error, 1.0, PATIENCE / 2)
        peer.best *= shortfall
        peer.name += ", not converged" * (not peer.error <= accuracy)
        row.peer = peer
    return [row]


def _solved(work, function, arrays, sweep, peers=()):
    """`sweep` is the products and the evaluations of the cells in one of the solver's steps."""

    def one(*own):
        market = eq.match(function(*own[:-2]), *own[-2:], solver=SOLVER)
        return market.mu, market.steps

    def passes(found):
        steps = float(np.mean(found[1]))
        return found[0].shape, sweep[0] * steps, max(sweep[1] * steps, 1)

    solve, own, error = eq.map_markets(one), jax.device_put(arrays), margin_error(*arrays[-2:])
    return _row(work, (lambda: solve(*own), lambda own: error(own[0])), ACCURACY, passes, peers)


def tu(strength):
    markets, computed = _batch(100_000)
    arrays = equilibria.sorting_markets(computed, 30, strength, seed=7)
    # Under strong sorting, OTT-JAX takes minutes to reach its limit of steps.
    peers = equilibria.ott(*arrays, batches=[computed]) if strength == 1 else ()
    return _solved(f"TU, {markets:,} of 30×30, s = {strength}", eq.TU, arrays, (20, 0), peers)


def etu():
    markets, computed = _batch(100_000)
    arrays = equilibria.etu_markets(computed, seed=7)
    return _solved(f"ETU, {markets:,} of 30×30", eq.ETU, arrays, (10, 1))


def _fitted(work, call, error, shape, **options):
    """A fit's floor evaluates its cells once in each step, for the value and for each parameter."""

    def checked(fit):
        assert np.all(fit.converged)
        return error(fit)

    def passes(fit):
        evaluations = float(np.mean(fit.steps)) * (1 + _size_of_theta(fit))
        return shape, 2 * evaluations, evaluations

    return _row(work, (call, checked), options.pop("accuracy", 5.0), passes, **options)


def _size_of_theta(fit):
    return sum(not label.startswith("beta:") for label in fit.params.keys())  # noqa: SIM118


def _from_truth(truth):
    """The largest distance of a pooled estimate from the truth, in its standard errors.

    Over very many markets, the small bias of each outweighs the sampling error; hence the floor.
    """
    return lambda fit: ((fit.params - truth).abs() / fit.se.clip(lower=0.003)).max()


ETU_TRUTH = [1, -0.5, 0.3, 0.8]


def pooled_fit():
    markets, computed = _batch(100_000)
    data = eq.MatchingData.from_arrays(*estimates.etu_tables(computed, 10))
    work, error = f"Pooled ETU fit, {markets:,} of 10×10", _from_truth(ETU_TRUTH)
    return _fitted(work, lambda: eq.fit(estimates.ETU_MODEL, data), error, (computed, 10, 10))


def separate_fits():
    markets, computed = _batch(10_000)
    data = eq.MatchingData.from_arrays(*estimates.etu_tables(computed, 10))

    def error(fits):
        return ((fits.params - ETU_TRUTH).abs() / fits.se).median().max()

    work, shape = f"{markets:,} separate ETU fits", (computed, 10, 10)
    return _fitted(work, lambda: eq.fit_each(estimates.ETU_MODEL, data), error, shape, accuracy=1)


def narum():
    markets, computed = _batch(50_000)
    model, data, truth = demo.demand_example(np.random.default_rng(0), computed)
    work, error = f"NARUM by GMM, {markets:,} markets", _from_truth(pd.Series(truth))
    return _fitted(work, lambda: eq.fit(model, data), error, (computed, 6, 15))


def mixed_logit(goods=50, draws=1024):
    markets, computed = _batch(1000)
    rng, sigma, terms = np.random.default_rng(7), np.array([1.0, 0.8, 0.5]), "x0 + x1 + x2"
    x, tastes = rng.normal(size=(computed, goods, 3)), eq.Sobol(draws).nodes(3)[0] * sigma
    shares = []
    for own in x:
        odds = np.exp(-5 + own.sum(1) / 2 + rng.normal(size=goods) / 4 + tastes @ own.T)
        shares.append((odds / (1 + odds.sum(1, keepdims=True))).mean(0))
    table = pd.DataFrame(x.reshape(-1, 3)).add_prefix("x")
    table = table.join((table**2).set_axis(range(3), axis=1).add_prefix("demand_instruments"))
    table = table.assign(market_ids=np.arange(computed).repeat(goods), shares=np.ravel(shares))
    options = {"random": f"0 + {terms}", "sigma": 0.7 * sigma, "endogenous": ()}
    model = eq.DemandModel.mixed_logit(f"1 + {terms}", **options)
    data, error = eq.DemandData(table, eq.Sobol(draws)), _from_truth([-5, 0.5, 0.5, 0.5, *sigma])
    work = f"Mixed logit, {markets:,} markets × {goods} × {draws:,}"
    return _fitted(work, lambda: eq.fit(model, data), error, (computed, goods, draws))


def nevo():
    from benchmarks import cereal

    data, estimator = eq.DemandData(*cereal.tables()), eq.GMM(steps=1)
    return _fitted(
        "Nevo's fit",
        lambda: eq.fit(cereal.MODEL, data, estimator=estimator),
        lambda fit: abs(fit.objective / 4.5615141648 - 1),
        (94, 25, 20),
        accuracy=1e-6,
        shortfall=1,
    )


def electricity():
    import xlogit

    if (table := panels.electricity_table()) is None:
        return []
    if not ON_GPU:
        xlogit.device.disable_gpu_acceleration()
    data = eq.DemandData(None, panels.halton(table), choices=table, outside=False)
    peer = (
        f"xlogit, on the {'GPU' if xlogit.device.using_gpu else 'CPU'}",  # a GPU needs CuPy
        lambda: panels.by_xlogit(table, optim_method="L-BFGS-B").loglikelihood,
        panels.error,
    )
    return _fitted(
        "The electricity panel's fit",
        lambda: eq.fit(panels.MODEL, data),
        lambda fit: panels.error(fit.log_likelihood),
        (len(table) // 4, 4, panels.DRAWS),
        accuracy=1e-6,
        peers=[peer],
        shortfall=1,
    )
