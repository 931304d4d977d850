"""Descent by any optax optimiser, on all the markets or on minibatches of them."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqsolve.core.solvers.auto import Auto
from eqsolve.estimation.engine.differentiable import Markets
from eqsolve.estimation.engine.evaluation import Engine, Evaluation
from eqsolve.estimation.optimizers.descent import Outcome
from eqsolve.estimation.optimizers.progress import Progress
from eqsolve.estimation.options import Nested
from eqsolve.estimation.parameters import Limits
from eqsolve.estimation.study import Study
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.compilation.compiled import Compiled
from eqsolve.runtime.control import select
from eqsolve.runtime.errors import InputError

# A first-order method passes with a Newton decrement that leaves θ within about 1e-4 of its scale.
_ACCEPTED = 1e-9
_STILL_STEPS = 20  # in a row; momentum can pause for fewer


class _State(NamedTuple):
    theta: Array
    optimizer: Any
    p: list[Array]
    statistics: list[Array]  # each market's, from the last step that drew it


def descend(
    study: Study, engine: Engine, limits: Limits, point: Evaluation, how: tuple[Nested, Progress]
) -> Outcome:
    method, progress = how
    study.refuse_separate_markets("An optax optimizer")
    if study.pool.hosts.several or study.pool.size > 1:
        raise InputError("An optax optimizer fits one θ on one process. Use optimizer=None here.")
    step, state = _stepper(study, limits, method), _first_state(study, point, method)
    sizes = [len(block.ids) for block in study.blocks]
    share = min((method.batch_size or sum(sizes)) / sum(sizes), 1)
    rng = np.random.default_rng(method.seed)
    best, best_value, safe = state, np.inf, state
    still, shrink, steps, interrupted = 0, 1.0, 0, False
    try:
        while (
            steps < (2000 if method.max_steps is None else method.max_steps)
            and still < _STILL_STEPS
        ):
            drawn = [rng.choice(n, max(round(share * n), 1), replace=False) for n in sizes]
            after, value = step(state, drawn if share < 1 else None)
            steps += 1
            if not np.isfinite(value):
                # Some market failed here: go back, and come again with a shorter step.
                shrink /= 2
                state = state._replace(theta=(state.theta + safe.theta) / 2)
                still += shrink < 1e-9
                continue
            small = np.all(np.abs(after.theta - state.theta) <= 1e-10 * np.abs(state.theta) + 1e-14)
            still, shrink = (still + 1) * int(small), 1.0
            # A minibatch's value lags behind θ, so there the latest θ is the best guess.
            if share < 1 or value <= best_value + 1e-13 * abs(best_value):
                best, best_value = after._replace(theta=state.theta), min(float(value), best_value)
            safe, state = state, after
            progress.update(study.parameters, np.asarray(safe.theta)[None], np.array([value]))
    except KeyboardInterrupt:
        interrupted = True
    theta = np.asarray(best.theta)[None]
    ended = engine.solve(theta, list(map(np.asarray, best.p)), thorough=True)
    return Outcome(ended, None, np.array([steps]), 0 * theta, _ACCEPTED, interrupted)


def _arrays(study: Study, theta: Array) -> Any:
    """θ as the user's own pytree, on which masks and per-layer optimisers rely."""
    return eqx.filter(study.parameters.tree(theta), eqx.is_inexact_array)


def _first_state(study: Study, point: Evaluation, method: Nested) -> _State:
    theta = jnp.asarray(point.theta[0])
    statistics = [jnp.asarray(outputs.statistics) for outputs in point.outputs]
    optimizer = jax.tree.map(
        # Weak types would make the second step compile anew.
        lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype),
        method.optimizer.init(_arrays(study, theta)),
    )
    return _State(theta, optimizer, list(map(jnp.asarray, point.p)), statistics)


def _stepper(study: Study, limits: Limits, method: Nested) -> Any:
    import optax  # only here, since most scripts can save the time

    limits = Limits(*map(np.ravel, limits))
    optimizer = optax.with_extra_args_support(method.optimizer)
    solver = method.solver or Auto().first_stage()

    def step(
        blocks: list[Markets], criterion: Any, state: _State, drawn: Any
    ) -> tuple[_State, Array]:
        def evaluate(arrays: Any) -> tuple[Array, tuple[list[Array], list[Array]]]:
            theta = jnp.clip(study.parameters.vector(arrays), limits.lower, limits.upper)
            theta = _straight_through(study.parameters.vector(arrays), theta)
            totals, p, statistics = jnp.zeros(()), [], []
            for index, block in enumerate(blocks):
                rows = slice(None) if drawn is None else drawn[index]
                markets = jax.tree.map(lambda leaf, rows=rows: leaf[rows], block.markets)
                part = Markets(block.model, markets, block.chunk)
                fresh, found = part.statistics(theta, state.p[index][rows], solver)
                fixed = jax.lax.stop_gradient(fresh)
                p.append(state.p[index].at[rows].set(found))
                statistics.append(state.statistics[index].at[rows].set(fixed))
                # Markets not drawn keep their last statistics; those drawn stand for all in the
                # gradient. That makes minibatches work for GMM too, which is not a sum.
                weight = len(state.p[index]) / len(fresh)
                totals += statistics[-1].sum(0) + weight * (fresh - fixed).sum(0)
            return criterion.value(jnp.asarray(totals)[None])[0], (p, statistics)

        def for_line_search(arrays: Any) -> Array:
            value = evaluate(arrays)[0]
            return jnp.where(jnp.isfinite(value), value, jnp.inf)

        arrays = _arrays(study, state.theta)
        (value, (p, statistics)), gradient = jax.value_and_grad(evaluate, has_aux=True)(arrays)
        updates, moved = optimizer.update(
            gradient, state.optimizer, arrays, value=value, grad=gradient, value_fn=for_line_search
        )
        theta = study.parameters.vector(optax.apply_updates(arrays, updates))
        after = _State(jnp.clip(theta, limits.lower, limits.upper), moved, p, statistics)
        sound = jnp.isfinite(value) & jnp.all(jnp.isfinite(after.theta))
        return select(sound, after, state), jnp.where(sound, value, jnp.nan)

    compiled = Compiled(step, "the optimizer's step", pure=False)
    return functools.partial(compiled, Markets.of(study.blocks), cast(study.criterion))


def _straight_through(wanted: Array, allowed: Array) -> Array:
    """`allowed`, with derivatives for the entries that no limit has cut."""
    return jnp.where(wanted == allowed, wanted, jax.lax.stop_gradient(allowed))
