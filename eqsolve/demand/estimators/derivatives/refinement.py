"""A market's derivatives in θ, from the shortest program, for maps that are long to compile.

`Slopes` and `Curvature` differentiate the map afresh for each term of the implicit function
theorem. Here a loop holds a single derivative. Each round corrects the equilibrium's moves and the
multipliers by what they leave of their equations, with the map's own slopes, which may be rough.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from eqsolve.core.jacobians import Border, Bordered, Inverse, Vector
from eqsolve.core.problem import Problem
from eqsolve.demand.system import Inversion
from eqsolve.estimation.engine.derivatives import Curvature, SecondOrder, Slopes, exposure_of
from eqsolve.estimation.engine.markets import MarketModel, Outputs, Theta
from eqsolve.runtime.arrays import limits
from eqsolve.runtime.control import while_any

_MOST_ROUNDS = 50


class _Linearized(NamedTuple):
    """Its unknowns are the changes in p, and the slack. Its parameters are any τ, and then θ."""

    p: Vector
    border: Border
    inverse: Inverse
    relaxed: bool

    @classmethod
    def of(cls, problem: Problem, p: Vector, relaxed: bool) -> "_Linearized":
        assert isinstance(problem.system, Inversion)
        border, (_, jacobian) = problem.border(p, 0.0), problem.system.with_matrix(p)
        return cls(p, border, jacobian.factor(border), relaxed)

    def at(self, parameters: Array, unknowns: Bordered) -> tuple[Theta, Vector]:
        return parameters[int(self.relaxed) :], self.p + unknowns[:-1]

    def bordered(self, equations: Bordered, parameters: Array, unknowns: Bordered) -> Bordered:
        border, step, slack = self.border, unknowns[:-1], unknowns[-1]
        if self.relaxed:
            equations += parameters[0] * jax.lax.stop_gradient(equations)
        added = border.shift * step + border.column * slack
        return equations + jnp.append(added, border.corner * slack)

    def origin(self, theta: Theta) -> tuple[Array, Bordered]:
        return jnp.pad(theta, (int(self.relaxed), 0)), jnp.pad(jnp.zeros_like(self.p), (0, 1))


class _Unknown(NamedTuple):
    value: Bordered
    largest: Array  # of its residuals so far
    latest: Array
    has_stalled: Bool[Array, ""]  # at a residual small enough to be rounding
    is_settled: Bool[Array, ""]

    @classmethod
    def like(cls, zeros: Bordered) -> "_Unknown":
        return cls(zeros, zeros[0], zeros[0] + limits().max, jnp.array(False), jnp.array(False))

    def corrected(self, residual: Bordered, change: Bordered, unit: Array | float) -> "_Unknown":
        """Even the first residual may be only the rounding of terms about a `unit` in size."""
        size, eps = jnp.abs(residual).sum(), limits().eps
        largest = jnp.maximum(size, self.largest)
        is_small = size <= eps**0.35 * largest + eps**0.5 * unit
        has_stalled = is_small & (self.has_stalled | (size > self.latest / 2))
        is_settled = has_stalled | (size <= eps**0.6 * largest)
        return _Unknown(self.value + change, largest, size, has_stalled, is_settled)


def _refined(improve: Callable[[Any], tuple[Any, Any]], start: tuple[_Unknown, ...]) -> Any:
    """`improve` gives better unknowns, and the results at the old. NaN if they never settle."""

    def are_settled(unknowns: Any) -> Bool[Array, ""]:
        return jnp.all(jnp.array([own.is_settled for own in unknowns]))

    def going(state: tuple[Any, Any, Array]) -> Bool[Array, ""]:
        is_finite = jnp.all(jnp.isfinite(jnp.array([own.latest for own in state[0]])))
        return ~are_settled(state[0]) & is_finite & (state[2] < _MOST_ROUNDS)

    def step(state: tuple[Any, Any, Array]) -> tuple[Any, Any, Array]:
        unknowns, results = once(state[0])
        return unknowns, results, state[2] + 1

    once = jax.jit(improve)  # so that it is traced once
    empty = jax.tree.map(jnp.zeros_like, once.eval_shape(start)[1])
    unknowns, results, _ = while_any(going, step, (start, empty, jnp.array(0)))
    return jax.tree.map(lambda own: jnp.where(are_settled(unknowns), own, jnp.nan), results)


class RefinedSlopes(Slopes):
    def __call__(self, model: MarketModel, market: Any, theta: Theta, p: Vector) -> Any:
        system = _Linearized.of(model.problem(theta, market), p, self.relaxed)
        origin = system.origin(theta)

        def equations(*point: Array) -> Bordered:
            theta, p = system.at(*point)
            return system.bordered(model.problem(theta, market).equations(p), *point)

        _, of_equations = jax.linearize(equations, *origin)
        _, of_outputs = jax.linearize(lambda *at: model.outputs(*system.at(*at), market), *origin)

        def column(direction: Array) -> tuple[Outputs, Vector]:
            def improve(unknowns: tuple[_Unknown]) -> tuple[Any, Bordered]:
                left = of_equations(direction, unknowns[0].value)
                move = unknowns[0].corrected(left, -system.inverse(left, False), 1)
                return (move,), move.value

            move = _refined(improve, (_Unknown.like(origin[1]),))
            return of_outputs(direction, move), move[:-1]

        return self.columns(column, model, theta)


@dataclasses.dataclass(frozen=True)
class RefinedCurvature(Curvature):
    is_long: ClassVar[bool] = True

    def __call__(self, model: MarketModel, market: Any, theta: Theta, *at: Array) -> SecondOrder:
        p, weights = at
        system = _Linearized.of(model.problem(theta, market), p, self.relaxed)
        origin, sample = system.origin(theta), market.sample if self.influence else None

        def lagrangian(point: Any, sample: Any, multipliers: Bordered) -> tuple[Array, Any]:
            data = market._replace(sample=sample) if self.influence else market
            outputs, equations = model.with_equations(*system.at(*point), data)
            equations = system.bordered(equations, *point)
            return weights @ outputs.statistics - multipliers @ equations, (equations, outputs)

        def first(point: Any, multipliers: Bordered) -> Any:
            return jax.grad(lagrangian, (0, 1), has_aux=True)(point, sample, multipliers)

        def column(direction: Array) -> Any:
            def improve(unknowns: tuple[_Unknown, ...]) -> tuple[Any, Any]:
                # Only the influence needs to know how the multipliers move.
                multipliers, move, *drift = unknowns
                at, moved = jax.jvp(
                    lambda point, own=multipliers.value: first(point, own),
                    (origin, *(multipliers.value for _ in drift)),
                    ((direction, move.value), *(own.value for own in drift)),
                )
                ((gradient, left), _), (_, (statistics, _)) = at
                ((bend, by_p), by_sample), (miss, outputs) = moved
                unit = jnp.abs(weights) @ jnp.abs(statistics)
                multipliers = multipliers.corrected(left, system.inverse(left, True), unit)
                move = move.corrected(miss, -system.inverse(miss, False), 1)
                drift = [own.corrected(by_p, system.inverse(by_p, True), unit) for own in drift]
                influence = model.by_observation(market, by_sample) if drift else None
                slope = gradient @ direction + left @ move.value
                found = slope, bend, by_p, move.value, influence, outputs if self.slopes else None
                return (multipliers, move, *drift), found

            found = _refined(improve, (_Unknown.like(origin[1]),) * (2 + self.influence))
            return found, exposure(direction[int(self.relaxed) :])

        exposure = exposure_of(model, market, theta, p)
        (gradient, bend, by_p, moves, *rest), exposures = self.columns(column, model, theta)
        return SecondOrder(gradient, bend + moves.T @ by_p, moves[:-1], exposures, *rest)
