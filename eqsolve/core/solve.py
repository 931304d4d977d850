"""`solve`: the equilibrium of any supply system that a user writes down."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from eqsolve.core.domain import Box, checked_box
from eqsolve.core.equilibrium import Options, Report, Result, deliver
from eqsolve.core.jacobians import Vector
from eqsolve.core.normalizations import AbstractNormalization, Pin, checked_normalization
from eqsolve.core.problem import Problem
from eqsolve.core.solvers.auto import Auto
from eqsolve.core.solvers.base import Solver
from eqsolve.core.status import INVALID_INPUT, UNSOLVED
from eqsolve.core.system import System
from eqsolve.runtime.arrays import (
    as_array,
    as_vector,
    cast,
    concrete,
    is_abstract,
    limits,
    vanishing,
    working_dtype,
)
from eqsolve.runtime.compilation.compiled import compiled
from eqsolve.runtime.errors import InputError, listing
from eqsolve.runtime.tracing import Traced, trace_array


class UsersSystem(System):
    function: Traced
    target: Vector
    box: Box | None

    @property
    def active(self) -> Bool[Array, "n"]:
        return jnp.ones(len(self.target), bool)

    @property
    def size(self) -> int:
        return len(self.target)

    @property
    def bounded(self) -> bool:
        return self.box is not None

    @property
    def first_side(self) -> Bool[Array, "n"]:
        return self.target < 0

    def start(self) -> Vector:
        return jnp.zeros_like(self.target)

    def prices(self, p: Vector) -> Vector:
        return p if self.box is None else self.box.prices(p)

    def coordinates(self, prices: Vector) -> Vector:
        return prices if self.box is None else self.box.coordinates(prices)

    def quantities(self, p: Vector) -> Vector:
        return self.function(self.prices(p))

    def residual(self, p: Vector) -> Vector:
        supplied, target = self.quantities(p), self.target
        size = jnp.abs(target)
        # A target of zero has no scale of its own, and borrows the largest.
        scale = jnp.where(size > 0, size, jnp.where(size.max() > 0, size.max(), 1))
        ratio = supplied / jnp.where(size > 0, target, 1)
        in_logs = (size > 0) & (ratio > vanishing())
        logs = jnp.sign(target) * jnp.log(jnp.where(in_logs, ratio, 1))
        return jnp.where(in_logs, logs, (supplied - target) / scale)

    def imbalance(self, p: Vector) -> Bool[Array, ""]:
        supplied = self.quantities(p)
        size = jnp.sum(jnp.abs(supplied) + jnp.abs(self.target))
        return jnp.abs(jnp.sum(supplied - self.target)) > limits().eps ** 0.6 * size

    def refute(self, p: Vector) -> Int[Array, ""]:
        return jnp.where(self.imbalance(self.start()), INVALID_INPUT, UNSOLVED)


class Solution(Result):
    """What `solve` returns: the prices `p`, and how the solve went."""

    p: Vector

    def __repr__(self) -> str:
        return self._describe(p=self.p)


def supply_system(function: Callable[[Vector], Vector], target: Any, bounds: Any) -> UsersSystem:
    target = as_vector(target, "q")
    if not callable(function):
        raise InputError(f"Q must be a function of the prices, not {function!r:.60}.")
    example = jax.ShapeDtypeStruct(target.shape, working_dtype())
    traced = trace_array(lambda p: jnp.asarray(function(p)), example, shape=target.shape, name="Q")
    return UsersSystem(traced, target, checked_box(bounds, len(target)))


def checked_init(init: Any, size: int) -> Any:
    if init is None:
        return None
    init = as_array(init, "init")
    if init.shape != (size,):
        raise InputError(f"init must have shape {(size,)}, but its shape is {init.shape}.")
    return init


def solve(
    Q: Callable[[Vector], Vector],
    q: ArrayLike,
    *,
    normalization: AbstractNormalization = Pin(0, 0.0),
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    solver: Solver = Auto(),
    init: Solution | ArrayLike | None = None,
    throw: bool = True,
    history: bool = False,
) -> Solution:
    """Find the prices `p` with `Q(p) = q` and `ψ(p) = K`.

    The result is differentiable, to any order, in `q`, `K` and whatever `Q` closes over.

    Args:
        Q: A JAX function from prices to quantities. Each quantity rises with its own price and
            falls with the others, and their sum is constant.
        q: The targets, of either sign, with the same sum.
        normalization: The equation `ψ(p) = K`.
        bounds: `(lower, upper)`, each a number, one number per price, or None. `Q` is evaluated
            only strictly inside them.
        solver: The method, with its `tol` and `max_steps`.
        init: Where to start: an earlier result, or prices.
        throw: If true, a failure raises, or gives NaN under `jit` and `vmap`. If false, the last
            iterate comes back with its status.
        history: Record the residual after each step, in `.history`.
    """
    system = supply_system(Q, q, bounds)
    size = len(system.target)
    problem = Problem(system, checked_normalization(normalization, size))
    init = checked_init(init.p if isinstance(init, Solution) else init, size)
    if system.box is not None:
        system.box.check_inside(problem.normalization, init)
    if throw:
        _refuse_decreasing(system)
    return deliver(problem, init, Options(solver, throw, history), _finish, _explain)


def _finish(system: UsersSystem, p: Vector, report: Report) -> Solution:
    return Solution(report, jnp.where(jnp.isnan(p), p, system.prices(p)))


def _explain(problem: Problem) -> None:
    system = problem.system
    assert isinstance(system, UsersSystem)
    if (bad := np.flatnonzero(~np.isfinite(system.target))).size:
        raise InputError(f"q is not finite for goods {listing(bad)}. Give each a finite target.")
    start = system.start()
    if system.imbalance(start):
        raise InputError(
            f"Q(p) sums to {float(system.quantities(start).sum()):.12g} at the start, but q sums "
            f"to {system.target.sum():.12g}. The two totals must be equal at every p: rescale q, "
            "or add an outside good that takes the difference."
        )


def _refuse_decreasing(system: UsersSystem) -> None:
    if is_abstract(system):
        return
    goods = np.unique(np.linspace(0, system.size - 1, 16).astype(int))
    with jax.core.eval_context():
        falls = np.asarray(_falls(jax.tree.map(concrete, cast(system)), goods))
    if falls.any():
        raise InputError(
            f"Q is decreasing in the good's own price for goods {listing(goods[falls])}, but it "
            "must be increasing. For a demand function, solve for minus the prices: "
            "lambda p: Q(-p). See eq.diagnose for the other assumptions."
        )


@compiled("a check of Q", hasty=True)
def _falls(system: UsersSystem, goods: Int[Array, "few"]) -> Bool[Array, "few"]:
    steps = jax.nn.one_hot(jnp.append(-1, goods), system.size, dtype=system.target.dtype) / 2
    values = jax.lax.map(system.quantities, steps)
    base, moved = values[0], values[1 + jnp.arange(len(goods)), goods]
    return moved < base[goods] - jnp.sqrt(limits().eps) * jnp.max(jnp.abs(base))
