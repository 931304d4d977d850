"""What the engine computes for one market. Each kernel is `(program, market, *arrays)`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from eqsolve.core.implicit import Equilibrium, attach
from eqsolve.core.jacobians import Vector
from eqsolve.core.solvers.base import Solver
from eqsolve.estimation.study import Outputs, Program, Theta
from eqsolve.runtime.batching import map_chunks

_TANGENT_NUMBERS = 2**22  # the numbers in one array, over all the tangents pushed at a time
_LARGE_WORK = 2**18  # beyond this, a CPU is faster with one tangent at a time


def at_solution(program: Program, market: Any, theta: Theta, p: Vector) -> tuple[Outputs, Vector]:
    """The outputs at the equilibrium `p`, with derivatives through it."""
    p = attach(Equilibrium(program.problem(theta, market)), p)
    return program.outputs(theta, p, market), p


def pushed(linear: Callable[[Array], Any], point: Array, work: int) -> Any:
    """`linear` of each basis vector, along a last axis, a few at a time if they are large."""
    basis = jnp.eye(len(point), dtype=point.dtype)
    singly = work >= _LARGE_WORK and jax.default_backend() == "cpu"
    columns = map_chunks(linear, basis, 1 if singly else max(_TANGENT_NUMBERS // work, 1))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), columns)


@dataclasses.dataclass(frozen=True)
class Solve:
    """Solve from a warm start (NaN for none), in at most `allowed` steps."""

    solver: Solver
    measure: bool = False

    def __call__(self, program: Program, market: Any, theta: Theta, *warm: Array) -> Any:
        init, allowed = warm
        problem = program.problem(theta, market)
        state = problem.begin(init)
        spent = jnp.maximum(self.solver.max_steps - allowed, 0).astype(state.steps.dtype)
        state = self.solver.run(problem, state._replace(steps=spent))
        violation = jnp.linalg.norm(problem.equations(state.p)) if self.measure else state.error * 0
        return state.p, program.outputs(theta, state.p, market), state.status, violation


@dataclasses.dataclass(frozen=True)
class _Derivative:
    """With `relaxed`, `p` need not be an equilibrium, and θ gains a last coordinate τ.

    The equations are then G(θ, p) = (1 − τ)·G(θ₀, p₀), which p₀ solves at τ = 0. Eliminating p
    and the multipliers from the KKT system leaves exactly this function's gradient and Hessian.
    """

    work: int
    relaxed: bool = False

    def local(
        self, program: Program, market: Any, theta: Theta, p: Vector
    ) -> tuple[Callable[[Array], tuple[Outputs, Vector]], Array]:
        if not self.relaxed:
            return lambda moved: at_solution(program, market, moved, p), theta
        violation = program.problem(theta, market).equations(p)

        def outputs(moved: Array) -> tuple[Outputs, Vector]:
            problem = program.problem(moved[:-1], market)
            solution = attach(Equilibrium(problem, offset=(1 - moved[-1]) * violation), p)
            return program.outputs(moved[:-1], solution, market), solution

        return outputs, jnp.append(theta, 0)


class Slopes(_Derivative):
    """The Jacobians of the outputs and of the equilibrium."""

    def __call__(self, program: Program, market: Any, theta: Theta, p: Vector) -> Any:
        outputs, point = self.local(program, market, theta, p)
        return pushed(lambda v: jax.jvp(outputs, (point,), (v,))[1], point, self.work)


class Curvature(_Derivative):
    """The gradient and Hessian of `weights @ statistics`, and the Jacobian of the equilibrium."""

    def __call__(self, program: Program, market: Any, theta: Theta, *at: Array) -> Any:
        p, weights = at
        outputs, point = self.local(program, market, theta, p)

        def weighted(moved: Array) -> tuple[Array, Vector]:
            found, solution = outputs(moved)
            return weights @ found.statistics, solution

        (gradient, _), linear = jax.linearize(jax.grad(weighted, has_aux=True), point)
        return gradient, *pushed(linear, point, self.work)


def _reweighted(program: Program, market: Any, p: Vector) -> Callable[[Theta, Any], Array]:
    def statistics(theta: Theta, sample: Any) -> Array:
        return at_solution(program, market._replace(sample=sample), theta, p)[0].statistics

    return statistics


class Influence(_Derivative):
    """How the gradient of `weights @ statistics` responds to each observation.

    The margins move with the observations, which is what inverse information leaves out.
    """

    def __call__(self, program: Program, market: Any, theta: Theta, *at: Array) -> Any:
        p, weights = at
        statistics = _reweighted(program, market, p)

        def by_observation(theta: Theta) -> Any:
            by_sample = jax.grad(lambda sample: weights @ statistics(theta, sample))(market.sample)
            return program.by_observation(market, by_sample)

        return pushed(jax.linearize(by_observation, theta)[1], theta, self.work)


class Spread(_Derivative):
    """For that influence D of the whole sample, `D.T @ diag(variance) @ D`, without forming D."""

    def __call__(self, program: Program, market: Any, theta: Theta, *at: Any) -> Any:
        p, weights, sample, variance = at
        statistics = _reweighted(program, market, p)
        gradient = jax.grad(lambda theta, sample: weights @ statistics(theta, sample), (0, 1))
        _, linear = jax.linearize(gradient, theta, sample)

        def column(v: Array) -> tuple[Array, Array, Array]:
            curvature, influence = linear(v, jax.tree.map(jnp.zeros_like, sample))
            weighted = jax.tree.map(jnp.multiply, variance, influence)
            return curvature, linear(jnp.zeros_like(theta), weighted)[0], weighted.counts.sum()

        return pushed(column, theta, self.work)


class Sensitivity(_Derivative):
    """How each statistic (along the last axis) responds to each observation, at a fixed θ."""

    def __call__(self, program: Program, market: Any, theta: Theta, p: Vector) -> Any:
        by_sample = jax.jacrev(_reweighted(program, market, p), 1)(theta, market.sample)
        return jax.vmap(lambda row: program.by_observation(market, row), out_axes=-1)(by_sample)


@dataclasses.dataclass(frozen=True)
class WithVariance:
    """A kernel's results, followed by the delta-method variance of the first."""

    kernel: Callable[..., tuple[Array, ...]]
    work: int

    def __call__(self, program: Program, market: Any, params: Array, *rest: Any) -> Any:
        root, *others = rest  # root @ root.T is the covariance of params

        def first(moved: Array) -> tuple[Array, Any]:
            value, *extra = self.kernel(program, market, moved, *others)
            return value, extra

        value, linear, extra = jax.linearize(first, params, has_aux=True)
        return value, *extra, (pushed(lambda v: linear(root @ v), params, self.work) ** 2).sum(-1)
