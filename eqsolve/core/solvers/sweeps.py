"""The fast path: a model's own sweeps, for as long as they beat Newton's method.

A sweep is a map p ← G(p) whose fixed point is the equilibrium, such as Sinkhorn's iteration. It
needs no factorization, but as a rule it converges only linearly. Two methods of extrapolation speed
it up: Barzilai and Borwein's in a small market, and Anderson's in a large one.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from eqsolve.core.jacobians import Vector
from eqsolve.core.normalizations import Scalar
from eqsolve.core.problem import Iterate, Problem
from eqsolve.core.system import Sweep
from eqsolve.runtime.arrays import item, limits
from eqsolve.runtime.control import select, small_while_uneven, with_row
from eqsolve.runtime.special.matrices import times_inverse

LARGE = 150  # goods; below this, Anderson's bookkeeping costs more than a sweep
_MEMORY = 12
_MOST_SWEEPS = 400
_FURTHEST = 30  # the passes that one extrapolation may stand for


class _Memory(NamedTuple):
    """The latest changes in a sweep's output G(p), and in its move G(p) − p."""

    outputs: Float[Array, "memory n"]
    moves: Float[Array, "memory n"]
    gram: Float[Array, "memory memory"]  # moves @ moves.T
    output: Vector  # of the last sweep
    move: Vector
    filled: Array  # the number of changes recorded so far

    @classmethod
    def empty(cls, p: Vector) -> Self:
        rows, gram = (jnp.zeros((_MEMORY, size), p.dtype) for size in (len(p), _MEMORY))
        return cls(rows, rows, gram, p, p, jnp.zeros((), jnp.int32))


class _Carry(NamedTuple):
    best: Iterate
    p: Vector
    going: Bool[Array, ""]
    sweeps: Array
    checkpoint: Scalar  # the best error at the end of the last window
    memory: _Memory | None


def extrapolated_passes(
    rescale: Callable[[Array], Array], factors: Array, size: int, passes: int
) -> Array:
    """Positive factors z after some `passes` towards the fixed point of `rescale`.

    Let c = rescale(z) / z − 1 be the relative change in a pass, and c' that in the pass before. The
    pass is lengthened to z ← rescale(z)·exp((L − 1)·c). Its length comes from the last length L' by
    the secant rule of Barzilai and Borwein (1988), and is kept between 1 and `_FURTHEST`:

        L = L'·⟨c', c' − c⟩ / ⟨c' − c, c' − c⟩.

    A sweep calls this before its own pass. In a small market, several passes together cost less
    than the bookkeeping of `run_sweeps`. A market whose `size` is `LARGE` gets its factors back
    unchanged, since `run_sweeps` extrapolates for it.
    """
    if size >= LARGE:
        return factors

    def advance(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        factors, last_change, length = carry
        rescaled = rescale(factors)
        change = rescaled / factors - 1
        gap = last_change - change
        secant = jnp.sum(last_change * gap) / (jnp.sum(gap * gap) + limits().tiny)
        length = jnp.clip(length * secant, 1, _FURTHEST)
        extra = jnp.clip((length - 1) * change, -1, 1)
        # The ratio is nearly exp(extra), and cheaper.
        return rescaled * (2 + extra) / (2 - extra), change, length

    start = factors, jnp.zeros_like(factors), jnp.ones((), factors.dtype)
    return jax.lax.fori_loop(0, passes, advance, start)[0]


def run_sweeps(
    problem: Problem, sweep: Sweep, state: Iterate, limit: tuple[float, Array | int], reach: float
) -> Iterate:
    """Sweep until the estimated error is within half of `tol`, or falls too slowly.

    `limit` is `(tol, max_steps)`. After each sweep, all prices are shifted to meet the
    normalization. Progress is judged at the end of each window of sweeps. If the error, falling at
    that window's rate, would not reach its goal within `patience` more sweeps, the rest is left to
    Newton's method.

    The result is the best point seen, and is within `reach` of the start. Its error is only the
    sweep's estimate, so the caller must check it.
    """
    tol, max_steps = limit
    size = len(state.p)
    accelerated, read = size >= LARGE, slice(sweep.unread, None)
    window = 30 if accelerated else 2
    # About the number of sweeps that would cost as much as finishing by Newton's method.
    patience = _MOST_SWEEPS if accelerated else 24
    level = jax.grad(problem.gap)(state.p)
    level = level / jnp.maximum(level.sum(), limits().tiny)

    def step(carry: _Carry) -> _Carry:
        swept, estimate = sweep.run(carry.p, level)
        swept = problem.shifted(swept)
        safe = carry.going & jnp.all(jnp.abs(swept - state.p) < reach)
        better = carry.best._replace(p=swept, error=estimate)
        best = select(safe & (estimate < carry.best.error), better, carry.best)
        best = select(carry.going, best.counted(estimate), best)
        due = carry.sweeps % window == 0
        projected = best.error * (best.error / carry.checkpoint) ** (patience // window)
        is_hopeless = due & (projected > tol / 2) & (carry.sweeps >= sweep.grace)
        going = safe & (best.error > tol / 2) & ~is_hopeless
        going &= (best.steps < max_steps) & (carry.sweeps < _MOST_SWEEPS)

        p, memory = swept, carry.memory
        if memory is not None:
            # Extrapolation starts once a sweep fails to gain a digit, and then stays on.
            slow = (memory.filled > 0) | ((carry.sweeps > 1) & (estimate > carry.best.error / 10))
            mixed, memory = _anderson(memory, swept[read], (swept - carry.p)[read], slow)
            mixed = jnp.append(swept[: sweep.unread], mixed)
            p = jnp.where(slow & jnp.all(jnp.abs(mixed - state.p) < reach), mixed, swept)
        checkpoint = jnp.where(due, best.error, carry.checkpoint)
        return _Carry(best, p, going, carry.sweeps + 1, checkpoint, memory)

    zero = jnp.zeros((), jnp.int32)
    start = _Carry(
        best=state,
        p=state.p,
        going=state.open & (state.steps < max_steps),
        sweeps=zero,
        checkpoint=jnp.full_like(state.error, jnp.inf),
        memory=_Memory.empty(state.p[read]) if accelerated else None,
    )
    return small_while_uneven(lambda carry: carry.going, step, start, lambda end: end.best)


def _anderson(
    memory: _Memory, output: Vector, move: Vector, recording: Array
) -> tuple[Vector, _Memory]:
    """Anderson's (1965) extrapolation from the last `_MEMORY` sweeps, and the updated memory.

    `output` is G(p), and `move` is G(p) − p. Let the rows of ΔG and ΔF be their changes from each
    sweep to the next. The next point is `output − γ @ ΔG`, where γ minimises `|move − γ @ ΔF|`.
    That least squares problem is solved by its normal equations, with a small ridge. The newest
    changes are stored only if `recording`.
    """
    slot = memory.filled % _MEMORY
    outputs = with_row(memory.outputs, slot, jnp.where(recording, output - memory.output, 0))
    moves = with_row(memory.moves, slot, jnp.where(recording, move - memory.move, 0))
    newest, products = jnp.arange(_MEMORY) == slot, moves @ item(moves, slot)
    gram = jnp.where(newest, products[:, None], jnp.where(newest[:, None], products, memory.gram))
    ridged = gram * (1 + limits().eps ** 0.6) + limits().eps ** 4
    normal = jnp.where(np.eye(_MEMORY, dtype=bool), ridged, gram)
    mixed = output - times_inverse((moves @ move)[None], normal)[0] @ outputs
    return mixed, _Memory(outputs, moves, gram, output, move, memory.filled + recording)
