"""Loops under `vmap` in which the slowest markets do not hold up the others.

A vectorised loop steps every market until the last one has finished. In a batch of thousands, the
slowest takes several times the steps of a typical one. So once few markets are left, they are
gathered into a smaller batch, which goes on alone. That compiles the step a second time, and so is
done only for large batches. A user's own `vmap` over a solve is also cut into chunks.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from eqsolve.runtime.batching import for_each_market, map_chunks, rows_of
from eqsolve.runtime.compilation.programs import body_of, eval_jaxpr

State = TypeVar("State")

_LARGE_BATCH = 256
_SHRINKING = 8  # the first batch's size over the second's
# A GPU stops to send a loop's condition to the host. Beside the short steps of the second batch
# that pause is long, so the condition is read only after this many steps.
_STEPS_UNSEEN = 2


@jax.custom_batching.custom_vmap
def in_any_market(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag; and under `vmap`, one flag for the whole batch, which is set if any market's is."""
    return flag


@in_any_market.def_vmap
def _in_any_market_vmap(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any_market(flags.any()), False


def dropping_finished(
    going: Callable[[State], Bool[Array, ""]], step: Callable[[State], State], state: State
) -> State:
    """`jax.lax.while_loop(going, step, state)`, for a `step` that keeps a finished result."""
    program = jax.make_jaxpr(lambda last: (new := step(last), going(new)))(state)
    jaxpr, structure = body_of(program), jax.tree.structure((state, 0))

    def advance(constants: list[Any], carry: tuple[State, Array]) -> tuple[State, Array]:
        leaves = eval_jaxpr(jaxpr, constants, *jax.tree.leaves(carry[0]))
        return jax.tree.unflatten(structure, leaves)

    def until(left: int, body: Callable[[Any], Any], carry: Any) -> Any:
        return jax.lax.while_loop(lambda own: in_any_market(own[1].sum() > left), body, carry)

    @jax.custom_batching.custom_vmap
    def loop(constants: list[Any], carry: Any) -> Any:
        return until(0, functools.partial(advance, constants), carry)

    @loop.def_vmap
    def in_a_batch(size: int, batched: list[Any], constants: list[Any], carry: Any) -> Any:
        carry = for_each_market(carry, batched[1], size)
        each = jax.vmap(advance, ([0 if is_mapped else None for is_mapped in batched[0]], 0))
        few = size // _SHRINKING * (size >= _LARGE_BATCH)
        carry = until(few, functools.partial(each, constants), carry)
        if few:
            rows = jnp.argsort(~carry[1])[:few]
            theirs = rows_of(constants, batched[0], rows)
            left = until(
                0,
                lambda last: jax.lax.fori_loop(
                    0, _STEPS_UNSEEN, lambda _, own: each(theirs, own), last
                ),
                jax.tree.map(lambda own: own[rows], carry),
            )
            carry = jax.tree.map(lambda whole, own: whole.at[rows].set(own), carry, left)
        return carry, jax.tree.map(lambda _: True, carry)

    return loop(list(program.consts), (state, going(state)))[0]


def in_chunks(function: Callable[[], State], chunk: int) -> State:
    """`function()`; and under `vmap`, for at most `chunk` markets at a time.

    Each chunk then waits only for its own slowest market, and its arrays stay in the cache.
    """
    program, shapes = jax.make_jaxpr(function, return_shape=True)()
    jaxpr = body_of(program)

    def run(constants: list[Any]) -> list[Any]:
        return eval_jaxpr(jaxpr, constants)

    whole = jax.custom_batching.custom_vmap(run)

    @whole.def_vmap
    def in_a_batch(size: int, batched: list[Any], constants: list[Any]) -> Any:
        def of_market(own: list[Any]) -> list[Any]:
            return run([shared if one is None else one for one, shared in zip(own, constants)])

        mapped = [own if flag else None for own, flag in zip(constants, batched[0])]
        results = map_chunks(of_market, mapped, chunk)
        return results, [True] * len(results)

    return jax.tree.unflatten(jax.tree.structure(shapes), whole(list(program.consts)))
