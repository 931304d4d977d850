"""The time of the bare passes over the cells that a method needs, with nothing else done."""

import jax
import jax.numpy as jnp
import numpy as np

import eqsolve as eq
from benchmarks.timing import measure
from eqsolve.runtime.special.exponential import bulk_exp


def floor(shape, products, evaluations=1, evaluate=bulk_exp):
    """Seconds, on the library's own chunks and threads, for markets × rows × columns.

    Each market has its cells evaluated `evaluations` times and written out, and is multiplied by a
    vector `products` times in all.
    """
    evaluations = max(round(evaluations), 1)
    pairs = max(round(products / evaluations / 2), 1)

    def one(cells):
        def round_(_, carry):
            values = evaluate(cells + carry[1][0] / 1e6)
            columns = jax.lax.fori_loop(
                0, pairs, lambda _, v: 1 / ((1 / (values @ v)) @ values), carry[1]
            )
            return values, columns

        start = cells, jnp.ones(shape[2])
        return (
            round_(0, start)
            if evaluations == 1
            else jax.lax.fori_loop(0, evaluations, round_, start)
        )

    cells = jnp.asarray(np.random.default_rng(0).normal(size=shape))
    run = eq.map_markets(one)
    return measure("floor", lambda: run(cells), budget=1.0).best
