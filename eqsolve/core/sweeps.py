"""The fast path: a model's closed-form sweeps, for as long as they beat Newton's method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eqsolve.core.arrays import limits
from eqsolve.core.control import select
from eqsolve.core.jacobians import Vector
from eqsolve.core.normalizations import Scalar
from eqsolve.core.problem import Iterate, Problem, largest
from eqsolve.core.system import Sweep

_ACCELERATE_FROM = 150  # goods; below this, Anderson's bookkeeping costs more than a sweep
_MEMORY = 12
_MOST_SWEEPS = 400


class _Memory(NamedTuple):
    """The latest changes in the sweep's output and in its displacement."""

    outputs: Float[Array, "memory n"]
    moves: Float[Array, "memory n"]
    output: Vector
    move: Vector


class _Carry(NamedTuple):
    best: Iterate
    p: Vector
    going: Bool[Array, ""]
    count: Array
    checkpoint: Scalar
    memory: _Memory | None


def run_sweeps(
    problem: Problem, sweep: Sweep, state: Iterate, limit: tuple[float, int], reach: float
) -> Iterate:
    """Sweep until the estimated error is within `limit = (tol, max_steps)`, or falls too slowly.

    The point that comes back is the best one seen, and is within `reach` of the start.
    """
    tol, max_steps = limit
    size = len(state.p)
    accelerated = size >= _ACCELERATE_FROM
    window = 20 if accelerated else 4
    # About the number of sweeps that would cost as much as finishing by Newton's method.
    patience = _MOST_SWEEPS if accelerated else 40 + size

    def step(carry: _Carry) -> _Carry:
        swept, estimate = sweep(carry.p)
        swept = problem.shifted(swept)
        safe = largest(swept - state.p) < reach
        best = select(
            safe & (estimate < carry.best.error),
            carry.best._replace(p=swept, error=estimate),
            carry.best,
        ).counted(estimate)
        count = carry.count + 1
        due = count % window == 1
        projected = best.error * (best.error / carry.checkpoint) ** (patience / window)
        going = safe & (best.error > tol / 2) & ~(due & (projected > tol))
        going &= (best.steps < max_steps) & (count < _MOST_SWEEPS)
        memory = carry.memory
        if memory is not None:
            mixed, memory = _anderson(memory, swept, swept - carry.p, carry.count)
            swept = jnp.where(largest(mixed - state.p) < reach, mixed, swept)
        return _Carry(
            best, swept, going, count, jnp.where(due, best.error, carry.checkpoint), memory
        )

    empty = jnp.zeros((_MEMORY, size), state.p.dtype)
    start = _Carry(
        best=state,
        p=state.p,
        going=state.steps < max_steps,
        count=jnp.zeros((), jnp.int32),
        checkpoint=jnp.full_like(state.error, jnp.inf),
        memory=_Memory(empty, empty, state.p, state.p) if accelerated else None,
    )
    return jax.lax.while_loop(lambda carry: carry.going, step, start).best


def _anderson(
    memory: _Memory, output: Vector, move: Vector, count: Array
) -> tuple[Vector, _Memory]:
    """Anderson's extrapolation: the mix of recent outputs whose displacement is smallest."""
    # The first sweeps leap from a crude start, and would only mislead a linear model.
    slot = ((jnp.arange(_MEMORY) == count % _MEMORY) & (count > 1))[:, None]
    outputs = jnp.where(slot, output - memory.output, memory.outputs)
    moves = jnp.where(slot, move - memory.move, memory.moves)
    gram = moves @ moves.T
    ridge = jnp.diag(jnp.diag(gram) * limits().eps ** 0.6 + limits().eps ** 4)
    weights = jax.scipy.linalg.solve(gram + ridge, moves @ move, assume_a="pos")
    return output - weights @ outputs, _Memory(outputs, moves, output, move)
