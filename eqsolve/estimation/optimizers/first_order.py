"""Descent by any optax optimiser, on all the markets or on minibatches of them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqsolve.core.solvers.auto import Auto
from eqsolve.estimation.engine.differentiable import Markets
from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.engine.points import Evaluation
from eqsolve.estimation.optimizers.descent import Outcome
from eqsolve.estimation.optimizers.progress import Progress
from eqsolve.estimation.optimizers.quadratic import shape_of
from eqsolve.estimation.optimizers.transformations import checked_optimizer
from eqsolve.estimation.options import Nested
from eqsolve.estimation.parameters import Limits
from eqsolve.estimation.storage.checkpoint import Reached
from eqsolve.estimation.study import Study
from eqsolve.estimation.verdicts import MOST_FOR_A_HESSIAN
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.compilation.compiled import Compiled
from eqsolve.runtime.control import select
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.hosts import Hosts

# A first-order method passes with a Newton decrement that leaves θ within about 1e-4 of its scale.
FIRST_ORDER = 1e-9
_WHAT = "the optimizer's step"
_STILL_STEPS = 20  # in a row; momentum can pause for fewer
_MOST_MOVES = 2000  # by default; also the longest pause
_MOST_FAILURES = 50  # in a row, each of which halves the step


class _State(NamedTuple):
    theta: Array
    optimizer: Any
    p: list[Array]
    statistics: list[Array]  # each market's, from the last step that drew it


@dataclasses.dataclass
class _Pauses:
    """The steps that leave θ where it is.

    They do not show that the optimiser is done. It may be warming up, or adding up gradients.
    """

    total: int = 0
    current: int = 0  # in a row
    longest: int = 0  # that ended in a move

    def record(self, has_moved: bool) -> None:
        self.longest = max(self.longest, self.current * has_moved)
        self.current = 0 if has_moved else self.current + 1
        self.total += not has_moved

    @property
    def is_due(self) -> bool:
        """Whether this pause has just outlasted those that the optimiser is known to make."""
        return self.current == max(_STILL_STEPS, min(2 * self.longest, self.longest + 100))


def descend(
    study: Study, engine: Engine, limits: Limits, point: Evaluation, how: tuple[Nested, Progress]
) -> Outcome:
    method, progress = how
    study.refuse_separate_markets("An optax optimizer")
    if study.pool.size > 1:
        raise InputError("An optax optimizer fits one theta. Use optimizer=None here.")
    step, state = _stepper(study, limits, method), _first_state(study, point, method)
    sizes = [len(block.ids) for block in study.blocks]
    markets = float(study.pool.hosts.sum(sum(sizes)))
    share = min((method.batch_size or markets) / markets, 1)
    rng = study.pool.hosts.own(np.random.default_rng(method.seed))

    def draw() -> list[np.ndarray] | None:
        if share == 1:
            return None
        return [rng.choice(n, max(round(share * n), 1), replace=False) for n in sizes]

    pauses, failures, steps, interrupted = _Pauses(), 0, 0, False
    if (resumed := progress.resumed) is not None:
        steps = int(resumed.steps[0])
        state, pauses = _with_memory(state, resumed.memory)
        for _ in range(steps):
            draw()
    best, best_value, safe = state, np.inf, state

    def has_steps_left() -> bool:
        if method.max_steps is not None:
            return steps < method.max_steps
        return max(steps - pauses.total, pauses.current) < _MOST_MOVES

    def solved(state: _State) -> Evaluation:
        theta, warm = np.asarray(state.theta)[None], list(map(np.asarray, state.p))
        return engine.solve(theta, warm, thorough=True)

    def at_a_minimum() -> Outcome | None:
        """The outcome, if the gradient is as small as the verdict will ask."""
        point, local = solved(best), None
        if point.theta.shape[1] > MOST_FOR_A_HESSIAN:
            is_done = steps > pauses.total
        else:
            local = engine.local(point, study.criterion, exact=not study.has_kinks)
            enough = FIRST_ORDER * study.criterion.unit(point.totals)
            is_done = not shape_of(local, point.theta, limits).decrement[0] > enough[0]
        ended = Outcome(point, local, np.array([steps]), 0 * point.theta, FIRST_ORDER)
        return ended if is_done else None

    try:
        while has_steps_left() and failures < _MOST_FAILURES:
            after, value = step(state, draw())
            steps += 1
            if not np.isfinite(value):
                # Some market failed here: go back, and come again with a shorter step.
                failures += 1
                state = state._replace(theta=(state.theta + safe.theta) / 2)
                continue
            small = np.all(np.abs(after.theta - state.theta) <= 1e-10 * np.abs(state.theta) + 1e-14)
            pauses.record(has_moved=not small)
            # A minibatch's value lags behind θ, so there the latest θ is the best guess.
            if share < 1 or value <= best_value + 1e-13 * abs(best_value):
                best, best_value = after._replace(theta=state.theta), min(float(value), best_value)
            safe, state, failures = state, after, 0
            memory = _memory(state, pauses)
            reached = Reached(np.asarray(safe.theta)[None], np.array([steps]), memory)
            progress.update(study.parameters, reached, np.array([value]))
            if pauses.is_due and (outcome := at_a_minimum()) is not None:
                return outcome
    except KeyboardInterrupt:
        interrupted = True
    ended, is_frozen = solved(best), pauses.current > max(_STILL_STEPS, 2 * pauses.longest)
    is_frozen &= method.max_steps is None or steps > pauses.total
    drift = 0 * ended.theta
    return Outcome(ended, None, np.array([steps]), drift, FIRST_ORDER, interrupted, is_frozen)


def _is_key(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: Array) -> Array:
    """An array that NumPy can store, which a random key or a bfloat16 is not."""
    if _is_key(leaf):
        return jax.random.key_data(leaf)
    return leaf.astype(jnp.float32) if leaf.dtype == jnp.bfloat16 else leaf


def _memory(state: _State, pauses: _Pauses) -> list[Any]:
    """What a checkpoint keeps: θ, the optimiser's state, and the counts of its pauses."""
    leaves = jax.tree.leaves((state.theta, state.optimizer))
    return [*map(_plain, leaves), np.array([pauses.total, pauses.longest])]


def _with_memory(state: _State, memory: list[Any]) -> tuple[_State, _Pauses]:
    """With θ and the optimiser's state from a checkpoint, unless they are another optimiser's."""
    leaves, structure = jax.tree.flatten((state.theta, state.optimizer))
    forms = [(own.shape, own.dtype.kind) for own in memory]
    wanted = [(own.shape, own.dtype.kind) for own in map(_plain, leaves)]
    if forms not in (wanted, [*wanted, ((2,), "i")]):  # older checkpoints have no pauses
        return state, _Pauses()

    def restored(like: Array, saved: Any) -> Array:
        if _is_key(like):
            return jax.random.wrap_key_data(saved, impl=jax.random.key_impl(like))
        return jnp.asarray(saved, like.dtype if like.dtype == jnp.bfloat16 else None)

    theta, optimizer = jax.tree.unflatten(structure, map(restored, leaves, memory))
    pauses = (
        _Pauses(int(memory[-1][0]), 0, int(memory[-1][1]))
        if len(memory) > len(leaves)
        else _Pauses()
    )
    return state._replace(theta=theta, optimizer=optimizer), pauses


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
    limits = Limits(*map(np.ravel, limits))
    start = _arrays(study, jnp.asarray(study.parameters.start))
    optimizer = checked_optimizer(method.optimizer, start)
    solver = method.solver or Auto().first_stage()

    def totals_of(blocks: list[Markets], state: _State, drawn: Any, theta: Array) -> Any:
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
        return totals, (p, statistics)

    hosts = study.pool.hosts
    pooled = _over_hosts(totals_of, hosts) if hosts.several else totals_of

    def step(
        blocks: list[Markets], criterion: Any, state: _State, drawn: Any
    ) -> tuple[_State, Array]:
        def evaluate(arrays: Any) -> tuple[Array, tuple[list[Array], list[Array]]]:
            theta = jnp.clip(study.parameters.vector(arrays), limits.lower, limits.upper)
            theta = _straight_through(study.parameters.vector(arrays), theta)
            totals, by_market = pooled(blocks, state, drawn, theta)
            return criterion.value(jnp.asarray(totals)[None])[0], by_market

        def for_line_search(arrays: Any) -> Array:
            value = evaluate(arrays)[0]
            return jnp.where(jnp.isfinite(value), value, jnp.inf)

        arrays = _arrays(study, state.theta)
        (value, (p, statistics)), gradient = jax.value_and_grad(evaluate, has_aux=True)(arrays)
        at = arrays, value, gradient
        arrays, moved = optimizer.updated(state.optimizer, at, for_line_search)
        theta = study.parameters.vector(arrays)
        after = _State(jnp.clip(theta, limits.lower, limits.upper), moved, p, statistics)
        sound = jnp.isfinite(value) & jnp.all(jnp.isfinite(after.theta))
        return select(sound, after, state), jnp.where(sound, value, jnp.nan)

    # The processes meet outside any program, so there even a line search must loop in Python.
    run = jax.disable_jit()(step) if hosts.several else Compiled(step, _WHAT, pure=False)
    return functools.partial(run, Markets.of(study.blocks), cast(study.criterion))


def _over_hosts(totals_of: Callable[..., Any], hosts: Hosts) -> Callable[..., Any]:
    """`totals_of`, with its totals and their gradient summed over the processes."""

    def pulled(slope: Array, *arguments: Any) -> Array:
        return jax.grad(lambda theta: slope @ totals_of(*arguments[:-1], theta)[0])(arguments[-1])

    values, gradient = (Compiled(own, _WHAT, pure=False) for own in (totals_of, pulled))

    def pooled(blocks: list[Markets], state: _State, drawn: Any, theta: Array) -> Any:
        @jax.disable_jit(False)
        def forward(theta: Array) -> Any:
            totals, by_market = values(blocks, state, drawn, theta)
            return (jnp.asarray(hosts.sum(totals)), by_market), (theta, by_market[0])

        @jax.disable_jit(False)
        def backward(at: tuple[Array, list[Array]], slopes: Any) -> tuple[Array]:
            own = gradient(slopes[0], blocks, state._replace(p=at[1]), drawn, at[0])
            return (jnp.asarray(hosts.sum(own)),)

        function = jax.custom_vjp(lambda theta: forward(theta)[0])
        function.defvjp(forward, backward)
        return function(theta)

    return pooled


def _straight_through(wanted: Array, allowed: Array) -> Array:
    """`allowed`, with derivatives for the entries that no limit has cut."""
    return jnp.where(wanted == allowed, wanted, jax.lax.stop_gradient(allowed))
