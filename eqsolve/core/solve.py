"""`solve`: the equilibrium of any supply system that a user writes down."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from eqsolve.core.domain import Box, checked_box
from eqsolve.core.equilibrium import End, Explanations, Options, Report, Result, solve_or_raise
from eqsolve.core.jacobians import Vector
from eqsolve.core.normalizations import AbstractNormalization, Pin, checked_normalization
from eqsolve.core.probes.scales import Scales, scales_near
from eqsolve.core.probes.slopes import Subject, in_goods, refuse_bad_slopes
from eqsolve.core.problem import Problem
from eqsolve.core.solvers.auto import Auto
from eqsolve.core.solvers.base import Solver
from eqsolve.core.solvers.rescaling import Rescalable
from eqsolve.core.status import INVALID_INPUT, NOT_UNIQUE, UNSOLVED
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
from eqsolve.runtime.compilation.programs import eval_context
from eqsolve.runtime.control import when
from eqsolve.runtime.errors import InputError, SolveError, listing
from eqsolve.runtime.tracing import Traced, trace_array

LEVEL_IS_FREE = (
    "With normalization=None the prices are not determined: they can all move together and still "
    "solve Q(p) = q, to within the solver's tolerance. Only a system with an outside option needs "
    "no normalization. Pass one, such as eq.Pin(0, 0.0) or eq.Mean(0.0)."
)
_FAR = 30.0  # a price at which an exponential has all but reached its limit
_IF_OUTSIDE = "If Q leaves out an outside option, pass normalization=None."


class UsersSystem(Rescalable):
    """The Q that a user gave to `solve`.

    A residual is ±log(Q(p) / q) where Q(p) and q have one sign, and (Q(p) − q) / |q| elsewhere. A
    target of zero uses its measured size in place of |q|. Each equation may be in units of its own,
    so no residual depends on another's size.
    """

    function: Traced
    target: Vector
    box: Box | None
    # Whether the user says that an outside option takes up the difference between the totals.
    has_outside: bool = eqx.field(static=True, default=False)

    @property
    def may_have_free_level(self) -> bool:
        return True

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

    def scales_near(self, p: Vector) -> Scales:
        unused = Scales(jnp.zeros_like(p), jnp.ones_like(p), jnp.zeros((), p.dtype))
        has_zero = jnp.any(self.target == 0)
        return when(has_zero, lambda _: scales_near(self.quantities, p, self.target), unused)

    def residual(self, p: Vector) -> Vector:
        supplied, target = self.quantities(p), self.target
        size = jnp.abs(target)
        scale = size if self.sizes is None else jnp.where(size > 0, size, self.sizes)
        # Derivatives of a quotient would square the units, which could overflow.
        fixed = jax.lax.stop_gradient(scale)
        supplied, target, scale = supplied / fixed, target / fixed, scale / fixed
        ratio = supplied / jnp.where(size > 0, target, 1)
        in_logs = (size > 0) & (ratio > vanishing())
        logs = jnp.sign(target) * jnp.log(jnp.where(in_logs, ratio, 1))
        return jnp.where(in_logs, logs, (supplied - target) / scale)

    def has_wrong_total(self) -> Bool[Array, ""]:
        """Whether the quantities have a constant sum in the units given, and q's sum differs."""
        start, rounding = self.start(), limits().eps ** 0.6
        points = jnp.stack([start, jnp.cos(2.4 * jnp.arange(self.size)).astype(start.dtype)])
        first, second = jax.lax.map(self.quantities, points)
        moved = jnp.abs(second - first).sum()
        is_constant = jnp.abs(jnp.sum(second - first)) < rounding * moved
        size = jnp.sum(jnp.abs(first) + jnp.abs(self.target)) + moved
        return is_constant & (jnp.abs(jnp.sum(first - self.target)) > rounding * size)

    def is_one_sided(self, p: Vector) -> Bool[Array, ""]:
        """Whether some goods are in excess and none is short, or the reverse.

        No choice of units for the equations could then make them add up.
        """
        residual, eps = self.residual(p), limits().eps
        low, high = residual.min(), residual.max()
        slack = jnp.minimum(eps**0.75, eps**0.5 * jnp.maximum(high, -low))
        return ((low >= -slack) & (high > eps**0.5)) | ((high <= slack) & (low < -(eps**0.5)))

    def status_of_failure(self, p: Vector) -> Int[Array, ""]:
        if self.has_outside:  # every good may then be in excess at once
            return jnp.where(self.has_wrong_total(), INVALID_INPUT, UNSOLVED)
        # If a tiny good is pinned, rounding in the others can look like an excess of it.
        supplied = self.quantities(p)
        size = jnp.sum(jnp.abs(supplied) + jnp.abs(self.target))
        adds_up = jnp.abs(jnp.sum(supplied - self.target)) <= limits().eps ** 0.6 * size
        is_unbalanced = self.has_wrong_total() | (self.is_one_sided(p) & ~adds_up)
        return jnp.where(is_unbalanced, INVALID_INPUT, UNSOLVED)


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
    known = concrete(target)
    # A target too small for float32 becomes zero there.
    has_no_zero = known is not None and np.all(np.abs(known) >= limits().tiny)
    sizes: Any = None if has_no_zero else np.ones(len(target), working_dtype())
    return UsersSystem(sizes, traced, target, checked_box(bounds, len(target)))


def supply_problem(Q: Callable[[Vector], Vector], q: Any, rule: object, bounds: Any) -> Problem:
    """The arguments of `solve`, checked."""
    system = supply_system(Q, q, bounds)
    if rule is None:
        return Problem(dataclasses.replace(system, has_outside=True), None)
    normalization = checked_normalization(rule, system.size)
    if system.box is not None:
        system.box.check_inside(normalization, None)
    return Problem(system, normalization)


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
    normalization: AbstractNormalization | None = Pin(0, 0.0),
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
            falls with the others, and their sum is constant. Each equation may then be
            multiplied by a positive number of its own, which changes nothing.
        q: The targets, of either sign or zero, with the same sum.
        normalization: The equation `ψ(p) = K`. Pass None for a system with an outside option,
            whose quantities have no constant sum and whose solution is unique as it stands.
        bounds: `(lower, upper)`, each a number, one number per price, or None. `Q` is evaluated
            only strictly inside them.
        solver: The method, with its `tol` and `max_steps`.
        init: Where to start: an earlier result, or prices.
        throw: If true, a failure raises, or gives NaN under `jit` and `vmap`. If false, the last
            iterate comes back with its status.
        history: Record the residual after each step, in `.history`.
    """
    problem = supply_problem(Q, q, normalization, bounds)
    start = init.p if isinstance(init, Solution) else init
    return solved(problem, start, Options(solver, throw, history))


def solved(problem: Problem, init: Any, options: Options) -> Solution:
    """`solve`, for what `supply_problem` returns."""
    system = problem.system
    assert isinstance(system, UsersSystem)
    init = checked_init(init, system.size)
    if system.box is not None:
        system.box.check_inside(None, init)
    if options.throw:
        _refuse_decreasing(system)
    return solve_or_raise(problem, init, options, _finish, _EXPLANATIONS)


def _finish(system: UsersSystem, p: Vector, report: Report) -> Solution:
    return Solution(report, jnp.where(jnp.isnan(p), p, system.prices(p)))


def _explain(problem: Problem) -> None:
    system = problem.system
    assert isinstance(system, UsersSystem)
    if (bad := np.flatnonzero(~np.isfinite(system.target))).size:
        raise InputError(f"q is not finite for goods {listing(bad)}. Give each a finite target.")
    if system.has_wrong_total():
        total = float(system.quantities(system.start()).sum())
        raise InputError(
            f"Q(p) sums to {total:.12g} at the start, but q sums to {system.target.sum():.12g}. "
            "The two totals must be equal at every p: rescale q, or add an outside good that takes "
            "the difference."
        )


def _quantities(system: UsersSystem, p: Vector) -> Vector:
    return system.quantities(p)


def supply_subject(system: UsersSystem) -> Subject:
    return Subject("Q", _quantities, system, in_goods)


def _explain_end(problem: Problem, end: End) -> None:
    system = problem.system
    assert isinstance(system, UsersSystem)
    if end.status == NOT_UNIQUE:
        raise InputError(LEVEL_IS_FREE)
    if (
        system.has_outside
        and np.abs(end.p).max() > _FAR
        and system.is_one_sided(jnp.asarray(end.p))
    ):
        if end.may_be_slopes:  # but not at the end, where they may have overflowed
            refuse_bad_slopes(supply_subject(system), [np.asarray(system.start())])
        raise SolveError(
            "The prices ran off with every good still on one side of its target, so there is "
            "probably no equilibrium. Check that q leaves a positive amount for the outside option."
        )
    if end.may_be_slopes:
        refuse_bad_slopes(supply_subject(system), [np.asarray(problem.begin(None).p), end.p])
    if end.status == INVALID_INPUT and np.isfinite(end.residual):
        excess = np.asarray(system.quantities(jnp.asarray(end.p)) - system.target)
        raise InputError(
            "The equations do not add up, in these units or in any others: Q(p) - q is "
            f"{np.array2string(excess, precision=4, threshold=12)} at the last p, with nothing of "
            "the other sign to offset it. The totals of Q(p) and q must be equal at every p: "
            f"rescale q, or add an outside good that takes the difference. {_IF_OUTSIDE}"
        )


_EXPLANATIONS = Explanations(_explain, _explain_end)


def _refuse_decreasing(system: UsersSystem) -> None:
    """Raise if Q falls with a good's own price, among up to 16 goods, as a demand would."""
    if is_abstract(system):
        return
    goods = np.unique(np.linspace(0, system.size - 1, 16).astype(int))
    with eval_context():
        falls = np.asarray(_falls(jax.tree.map(concrete, cast(system)), goods))
    if falls.any():
        raise InputError(
            f"Q is decreasing in the good's own price for goods {listing(goods[falls])}, but it "
            "must be increasing. For a demand function, solve for minus the prices: "
            "lambda p: Q(-p). See eq.diagnose for the other assumptions."
        )


@compiled("a check of Q", runs_once=True)
def _falls(system: UsersSystem, goods: Int[Array, "few"]) -> Bool[Array, "few"]:
    """Whether each of these goods falls with its own price, by more than its own rounding."""
    steps = jax.nn.one_hot(jnp.append(-1, goods), system.size, dtype=system.target.dtype)
    values = jax.lax.map(system.quantities, jnp.vstack([steps / 2, 4 * steps[1:]]))[:, goods]
    base, (near, far) = values[0], map(jnp.diag, jnp.split(values[1:], 2))
    size = jnp.maximum(jnp.abs(base), jnp.abs(far))
    # Rounding in a flat region is no fall, if the good rises further on.
    is_flat = (far > base) & (base - near < jnp.sqrt(limits().eps) * size)
    return (near < base - jnp.sqrt(limits().eps) * jnp.abs(base)) & ~is_flat
