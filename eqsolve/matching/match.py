"""`match`: the equilibrium of a two-sided market."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from eqsolve.core.equilibrium import Options, Report, Result, solve_or_raise
from eqsolve.core.jacobians import Vector
from eqsolve.core.normalizations import AbstractNormalization, Balanced, checked_normalization
from eqsolve.core.problem import Problem
from eqsolve.core.solve import checked_init
from eqsolve.core.solvers.auto import Auto
from eqsolve.core.solvers.base import Solver
from eqsolve.matching.equilibrium.faults import EXPLANATIONS
from eqsolve.matching.equilibrium.likelihood import Households, log_likelihood
from eqsolve.matching.equilibrium.margins import Columns, Rows
from eqsolve.matching.equilibrium.system import Market
from eqsolve.matching.functions.base import AbstractMatchingFunction, Cells, Payments, Shape
from eqsolve.runtime.arrays import as_array, as_mask, as_vector, concrete
from eqsolve.runtime.errors import InputError, check_count
from eqsolve.runtime.labels import refuse_reordered, refuse_transposed
from eqsolve.runtime.memory import require_memory


class Matching(Result):
    """What `match` returns.

    `mu` holds the masses of couples, and `a` and `b` the fixed effects (-inf for an empty type).
    Values by cell are NaN for a pair that cannot match.
    """

    mu: Cells
    a: Rows
    b: Columns
    _p: Vector
    _market: Market

    def _with_system(self, system: Market) -> Self:
        return dataclasses.replace(self, _market=system)

    def _each(self, compute: Any, *args: Any) -> Any:
        """`compute(market, p, *args)`, mapped over whatever batch axes the result has."""
        for _ in range(self._p.ndim - 1):
            compute = jax.vmap(compute)
        return compute(self._market, self._p, *args)

    def _by_cell(self, name: str) -> Cells:
        def masked(market: Market, p: Vector) -> Cells:
            return jnp.where(market.pairs, of_couples(name, market, p), jnp.nan) + 0 * p[0]

        return self._each(masked)

    @property
    def single_x(self) -> Rows:
        """The masses of singles on the x side; zero under full assignment."""
        return jnp.exp(self.a) if self._market.singles else jnp.zeros_like(self.a)

    @property
    def single_y(self) -> Columns:
        """The masses of singles on the y side; zero under full assignment."""
        return jnp.exp(self.b) if self._market.singles else jnp.zeros_like(self.b)

    @property
    def transfers(self) -> Cells:
        """`paid` plus `received`: away from corners, the paper's `b + gamma − a − alpha`."""
        return self._by_cell("transfers")

    @property
    def paid(self) -> Cells:
        """What y gives up in each pair, `gamma − V`: the gross wage."""
        return self._by_cell("paid")

    @property
    def received(self) -> Cells:
        """What x gains in each pair, `U − alpha`: the net wage.

        At a corner of `ITU.from_utilities`, `paid` and `received` are those of the bargain. They
        leave out the utility that rationing burns, which `utility_x` and `utility_y` count.
        """
        return self._by_cell("received")

    @property
    def utility_x(self) -> Cells:
        """The x side's systematic utility after transfers, `log(mu) − a` times any scale."""
        return self._by_cell("utility_x")

    @property
    def utility_y(self) -> Cells:
        """The y side's systematic utility after transfers, `log(mu) − b` times any scale."""
        return self._by_cell("utility_y")

    @property
    def bargain(self) -> Cells:
        """For `ITU.from_utilities`, the `t` on which each pair settles."""
        return self._by_cell("bargain")

    @property
    def pareto_weight(self) -> Cells:
        """The weight λ for which each pair's point on its frontier maximises λ·U + (1 − λ)·V.

        It is the derivative of the distance in `u`, and one half under TU. On a frontier that is
        not concave it gives the slope there, and the point need not be a maximum.
        """
        return self._by_cell("pareto_weight")

    def _scales(self, side: int) -> Array:
        return self._each(lambda market, _: market.margins.split(market.shock_scales())[side])

    @property
    def expected_utility_x(self) -> Rows:
        """Each x type's expected utility, `log(n) − a` times any scale; NaN for an empty type."""
        return self._scales(0) * (jnp.log(self._market.n) - self.a)

    @property
    def expected_utility_y(self) -> Columns:
        """Each y type's expected utility, `log(m) − b` times any scale; NaN for an empty type."""
        return self._scales(1) * (jnp.log(self._market.m) - self.b)

    def log_likelihood(
        self,
        counts: ArrayLike,
        single_x: ArrayLike | None = None,
        single_y: ArrayLike | None = None,
    ) -> Float[Array, ""]:
        """The log-likelihood of observed households, `Σ counts · log(predicted frequency)`.

        With singles, their counts default to whatever the couples leave of `n` and `m`.
        """
        counts = _shaped(counts, "counts", self.mu.shape)
        singles = [self._market.n - counts.sum(-1), self._market.m - counts.sum(-2)]
        for side, (name, given) in enumerate({"single_x": single_x, "single_y": single_y}.items()):
            if given is not None and not self._market.singles:
                raise InputError(f"{name} needs an equilibrium with singles=True.")
            if given is not None:
                singles[side] = _shaped(given, name, singles[side].shape)
        return self._each(log_likelihood, Households(counts, jnp.concatenate(singles, -1)))

    def sample(self, size: int, *, seed: int | np.random.Generator) -> Any:
        """Simulated counts of `size` households: the X × Y couples, as a NumPy array.

        With singles, a tuple of the couples, the single x and the single y.
        """
        check_count("size", size)
        mu, single_x, single_y = (
            np.asarray(v, float) for v in (self.mu, self.single_x, self.single_y)
        )
        masses = np.concatenate([mu.reshape(*mu.shape[:-2], -1), single_x, single_y], -1)
        if np.asarray(self.status).any():
            raise InputError("Only a converged equilibrium can be sampled; see .status.")
        draws = np.random.default_rng(seed).multinomial(
            size, masses / masses.sum(-1, keepdims=True)
        )
        cells = mu.shape[-2] * mu.shape[-1]
        couples, x, y = np.split(draws, [cells, cells + mu.shape[-2]], -1)
        return (
            (couples.reshape(mu.shape), x, y) if self._market.singles else couples.reshape(mu.shape)
        )

    def __repr__(self) -> str:
        return self._describe(mu=self.mu, a=self.a, b=self.b)


def _shaped(value: Any, name: str, shape: tuple[int, ...]) -> Array:
    array = as_array(value, name)
    if array.shape != shape:
        raise InputError(f"{name} must have shape {shape}, but its shape is {array.shape}.")
    return jnp.asarray(array)


def _payments(market: Market, p: Vector) -> Payments:
    if (found := market.payments(p)) is None:
        raise InputError(
            "A MatchingFunction says nothing about transfers. Write the model as "
            "eq.ITU(distance, alpha, gamma) to get them."
        )
    return found


# What an equilibrium says of each pair of types, by the name of `Matching`'s attribute.
OF_COUPLES: dict[str, Callable[[Market, Vector], Cells | None]] = {
    "bargain": Market.bargain,
    "pareto_weight": Market.pareto_weight,
    "utility_x": lambda market, p: market.after_transfers(p)[0],
    "utility_y": lambda market, p: market.after_transfers(p)[1],
    "transfers": lambda market, p: _payments(market, p).wedge,
    "paid": lambda market, p: _payments(market, p).paid,
    "received": lambda market, p: _payments(market, p).received,
}


def of_couples(name: str, market: Market, p: Vector) -> Cells:
    if (found := OF_COUPLES[name](market, p)) is None:
        needed = "eq.ITU.from_utilities" if name == "bargain" else "TU or a frontier, such as ETU"
        raise InputError(f"{market.function.name} has no {name}. That needs {needed}.")
    return found


def checked_function(function: object, shape: Shape) -> AbstractMatchingFunction:
    if not isinstance(function, AbstractMatchingFunction):
        raise InputError(
            f"Expected a matching function such as eq.TU(phi) or eq.ETU(alpha, gamma), but got "
            f"{function!r:.60}."
        )
    return function.checked(shape)


def matching_problem(market: Market, normalization: AbstractNormalization) -> Problem:
    if not market.singles:
        return Problem(market, checked_normalization(normalization, sum(market.shape)))
    return Problem(market, None)


def refuse_normalization_with_singles(normalization: object) -> None:
    if not isinstance(normalization, Balanced) or np.any(concrete(normalization.value)):
        raise InputError(
            f"With singles the equilibrium is unique, so {normalization} cannot be imposed. "
            "Leave normalization= out."
        )


def match(
    function: AbstractMatchingFunction,
    n: ArrayLike,
    m: ArrayLike,
    *,
    normalization: AbstractNormalization = Balanced(),
    singles: bool = False,
    allowed: ArrayLike | None = None,
    solver: Solver = Auto(),
    init: Matching | tuple[ArrayLike, ArrayLike] | ArrayLike | None = None,
    throw: bool = True,
    history: bool = False,
) -> Matching:
    """Find the fixed effects at which a matching function meets the margins.

    The result is differentiable, to any order, in the function's parameters, `n`, `m` and `K`.

    Args:
        function: `TU`, `NTU`, `ETU`, `LTU`, `ITU`, `NestedTU` or `MatchingFunction`.
        n: The masses of the X types on one side. A type may be empty.
        m: The masses of the Y types on the other. Without singles the totals must agree; a gap
            of under one part in a million is taken for rounding, and split evenly.
        normalization: Acts on `p = (-a, b)`. Outside TU and NTU it changes the matching.
        singles: Let agents stay unmatched. Then `a` and `b` are the logs of the masses of
            singles, and no normalization applies.
        allowed: An X × Y mask of the pairs that can match.
        solver: The method, with its `tol` and `max_steps`.
        init: Where to start: an earlier result, a pair `(a, b)`, or the vector `p`.
        throw: If true, a failure raises, or gives NaN under `jit` and `vmap`. If false, the last
            iterate comes back with its status.
        history: Record the residual after each step, in `.history`.
    """
    n, m = as_vector(n, "n"), as_vector(m, "m")
    shape = len(n), len(m)
    require_memory(
        4.0 * len(n) * len(m), f"A market of {len(n):,} × {len(m):,} types", "Merge types."
    )
    mask = None if allowed is None else as_mask(allowed, "allowed", shape)
    if singles:
        refuse_normalization_with_singles(normalization)
    market = Market(checked_function(function, shape), n, m, mask, bool(singles))
    refuse_transposed((function, allowed), n, m)
    refuse_reordered("x types", ((function, allowed), 0), (n, 0))
    refuse_reordered("y types", ((function, allowed), -1), (m, 0))
    if isinstance(init, Matching):
        init = init.a, init.b
    if isinstance(init, tuple | list) and len(init) == 2 and np.ndim(init[0]):
        init = jnp.concatenate([-checked_init(init[0], len(n)), checked_init(init[1], len(m))])
    return solve_or_raise(
        matching_problem(market, normalization),
        checked_init(init, sum(shape)),
        Options(solver, throw, history),
        _finish,
        EXPLANATIONS,
    )


def _finish(market: Market, p: Vector, report: Report) -> Matching:
    margins = market.margins
    a, b = margins.split(jnp.where(market.active | jnp.isnan(p), margins.signs * p, -jnp.inf))
    mu = market.mass(p) + 0 * p[0]  # NaN throughout if the solve failed
    return Matching(report, mu, a, b, p, None)  # type: ignore[arg-type]
