"""What one market computes in a step of the optimiser, phase by phase.

A trial of a new θ runs `Predict`, `Build`, `Solve` and `Measure`. If the trial is accepted,
`FirstDerivatives` or `SecondDerivatives` gives the next quadratic model. Only each phase's sums
leave the device. In the phases of derivatives, the last axis of every sum is θ's.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from eqsolve.core.jacobians import Vector
from eqsolve.core.problem import Problem
from eqsolve.core.solvers.base import Solver
from eqsolve.core.solvers.rescaling import needs_rescaling, run_rescaling
from eqsolve.core.status import CONVERGED, INVALID_INPUT, STALLED, UNSOLVED
from eqsolve.estimation.engine.derivatives import Curvature, Slopes
from eqsolve.estimation.engine.kernels import Gradient, Phase, Sums
from eqsolve.estimation.engine.markets import MarketModel, Outputs, Theta

LONGEST_MOVE = 10  # of one price in a warm start, since a tangent predicts well only nearby
Moves = Float[Array, "n K"]  # the Jacobian of the equilibrium in θ
SQUARE = {"hessian", "squares"}  # the sums of which both axes are θ's


class Start(NamedTuple):
    p: Vector  # NaN where there is no warm start
    misfit: Float[Array, ""]  # at the point that the optimiser is leaving; infinite if none


class Solution(NamedTuple):
    p: Vector
    status: Int[Array, ""]
    violation: Float[Array, ""]  # under MPEC, the norm of the equations
    misfit: Float[Array, ""]  # as `MarketModel.misfit`; the start's, until it is measured


class Responses(NamedTuple):
    """The fields of `SecondOrder` that are needed market by market."""

    moves: Moves
    influence: Any
    outputs: Outputs | None


class Predict(Phase):
    """The warm start p + Z·step, where Z is the equilibrium's Jacobian in θ."""

    reads_data: ClassVar[bool] = False
    runs_once: ClassVar[bool] = True

    def __call__(
        self, model: None, market: None, step: Theta, carried: tuple[Start, Moves]
    ) -> tuple[Start, Sums]:
        start, moves = carried
        move = moves @ step
        move = jnp.where(jnp.isfinite(move), move, 0)
        moved = start._replace(p=start.p + move.clip(-LONGEST_MOVE, LONGEST_MOVE))
        return moved, {"distance": jnp.abs(move).mean()}


class Build(Phase):
    """The market's equations at θ."""

    def __call__(
        self, model: MarketModel, market: Any, theta: Theta, start: Start
    ) -> tuple[tuple[Problem, Start], Sums]:
        return (model.problem(theta, market), start), {}


@dataclasses.dataclass(frozen=True)
class Solve(Phase):
    """The equilibrium, in at most the `allowed` number of the solver's steps."""

    solver: Solver
    relaxed: bool
    reads_data: ClassVar[bool] = False
    is_a_solver: ClassVar[bool] = True

    def __call__(
        self, model: Any, market: Any, allowed: Int[Array, ""], carried: tuple[Problem, Start]
    ) -> tuple[Solution, Sums]:
        problem, start = carried
        state = problem.begin(start.p)
        spent = jnp.maximum(self.solver.max_steps - allowed, 0).astype(state.steps.dtype)
        if needs_rescaling(problem.system):
            state, _ = run_rescaling(self.solver, problem, state._replace(steps=spent))
        else:
            state = self.solver.run(problem, state._replace(steps=spent))
        violation = jnp.linalg.norm(problem.equations(state.p)) if self.relaxed else state.error * 0
        return Solution(state.p, state.status, violation, start.misfit), {}


def trial_sums(solution: Solution, outputs: Outputs, misfit: Float[Array, ""]) -> Sums:
    """What the optimiser needs in order to judge a trial. It works in NumPy as in JAX."""
    return {
        "statistics": outputs.statistics,
        "violation": solution.violation,
        "failed": solution.status != CONVERGED,
        "unfinished": (solution.status == UNSOLVED) | (solution.status == STALLED),
        "leapt": misfit > 2 * solution.misfit + 4,
    }


class Measure(Phase):
    """The outputs at the equilibrium."""

    def __call__(
        self, model: MarketModel, market: Any, theta: Theta, solution: Solution
    ) -> tuple[tuple[Solution, Outputs], Sums]:
        p = solution.p
        outputs, misfit = model.outputs(theta, p, market), model.misfit(theta, p, market)
        if not model.has_equilibrium:  # it counts as solved wherever its loss is finite
            status = jnp.where(jnp.isfinite(outputs.statistics[0]), CONVERGED, INVALID_INPUT)
            solution = solution._replace(status=status)
        return (solution._replace(misfit=misfit), outputs), trial_sums(solution, outputs, misfit)


@dataclasses.dataclass(frozen=True)
class Fused(Phase):
    """Several phases in one program, which keeps each market's arrays in the processor's cache."""

    phases: tuple[Phase, ...]

    def __call__(self, model: Any, market: Any, given: Any, carried: Any) -> tuple[Any, Sums]:
        for phase, own in zip(self.phases, given):
            carried, sums = phase(model, market, own, carried)
        return carried, sums


def _sums_of_slopes(outputs: Outputs | None, moves: Moves) -> Sums:
    squares = {"squares": moves.T @ moves / len(moves)}
    return squares if outputs is None else squares | {"jacobian": outputs.statistics}


@dataclasses.dataclass(frozen=True)
class FirstDerivatives(Phase):
    """The Jacobians in θ of the outputs and of the equilibrium."""

    kernel: Slopes

    def __call__(
        self, model: MarketModel, market: Any, theta: Theta, p: Vector
    ) -> tuple[tuple[Outputs, Moves], Sums]:
        found = self.kernel(model, market, theta, p)
        return found, _sums_of_slopes(*found)


@dataclasses.dataclass(frozen=True)
class SecondDerivatives(Phase):
    """The gradient and the Hessian of a weighted sum of the statistics."""

    kernel: Curvature

    def __call__(
        self, model: MarketModel, market: Any, given: tuple[Theta, Array], p: Vector
    ) -> tuple[Responses, Sums]:
        found = self.kernel(model, market, given[0], p, given[1])
        sums = {"gradient": found.gradient, "hessian": found.hessian, "exposure": found.exposure}
        kept = Responses(found.moves, found.influence, found.outputs)
        return kept, sums | _sums_of_slopes(found.outputs, found.moves)


@dataclasses.dataclass(frozen=True)
class GradientAlone(Phase):
    """The gradient of a weighted sum of the statistics, by one adjoint solve."""

    relaxed: bool  # if so, τ gets an entry too, as in the other phases

    def __call__(
        self, model: MarketModel, market: Any, given: tuple[Theta, Array], p: Vector
    ) -> tuple[None, Sums]:
        gradient = Gradient()(model, market, given[0], p, given[1])
        return None, {"gradient": jnp.pad(gradient, (int(self.relaxed), 0))}


class Choose(Phase):
    """The first of two sets of results if the market's group is chosen, and else the second."""

    reads_data: ClassVar[bool] = False
    runs_once: ClassVar[bool] = True

    def __call__(
        self, model: None, market: None, chosen: Bool[Array, ""], pair: tuple[Any, Any]
    ) -> tuple[Any, Sums]:
        return jax.tree.map(lambda first, second: jnp.where(chosen, first, second), *pair), {}
