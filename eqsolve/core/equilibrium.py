"""From a problem to a differentiable result, and from a failure to an exception.

`equilibrium` runs one solver and attaches the derivatives. `solve_or_raise` serves the public
functions. It tries the solver's shortest programs first, and compiles a fallback only once a market
needs it (see `runtime/compilation/attempts.py`).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float, Int

from eqsolve.core.implicit import Equilibrium, attach
from eqsolve.core.jacobians import Vector
from eqsolve.core.normalizations import Scalar
from eqsolve.core.probes.level import lacks_normalization
from eqsolve.core.probes.slopes import Subject, refuse_bad_slopes
from eqsolve.core.problem import Iterate, Problem
from eqsolve.core.solvers.auto import is_quick_without_slopes
from eqsolve.core.solvers.base import Solver, checked_solver
from eqsolve.core.solvers.newton import lacked_slopes
from eqsolve.core.solvers.rescaling import Rescalable, run_rescaling
from eqsolve.core.solvers.saturation import level_range
from eqsolve.core.solvers.sweeps import LARGE
from eqsolve.core.status import (
    CONVERGED,
    INVALID_INPUT,
    NO_EQUILIBRIUM,
    NOT_UNIQUE,
    STALLED,
    UNSOLVED,
    Status,
)
from eqsolve.runtime.arrays import cast, concrete, is_abstract, limits
from eqsolve.runtime.batching import SOLUTION
from eqsolve.runtime.compilation.attempts import Stage, attempt_at
from eqsolve.runtime.compilation.compiled import compiled
from eqsolve.runtime.compilation.programs import eval_context
from eqsolve.runtime.compilation.stragglers import in_chunks
from eqsolve.runtime.errors import InputError, NoEquilibriumError, SolveError
from eqsolve.runtime.plots import plot_convergence
from eqsolve.runtime.policy import chunk_size


class Report(NamedTuple):
    """How a solve went. `Result` describes each field."""

    status: Int[Array, ""]
    residual: Scalar
    steps: Int[Array, ""]
    history: Float[Array, "recorded"] | None


class Result(eqx.Module):
    """How a solve went. Under `vmap`, each field has one entry per market."""

    _report: Report

    @property
    def status(self) -> Int[Array, ""]:
        """A `Status` code; 0 means converged."""
        return self._report.status

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether every equation and the normalization hold to the solver's `tol`."""
        return self._report.status == CONVERGED

    @property
    def residual(self) -> Scalar:
        """The largest relative error in any equation."""
        return self._report.residual

    @property
    def steps(self) -> Int[Array, ""]:
        """The steps that the solver took."""
        return self._report.steps

    @property
    def history(self) -> Float[Array, "recorded"] | None:
        """With `history=True`, the residual at the start and after each step, then NaN."""
        return self._report.history

    def plot_convergence(self, ax: Any = None, *, label: str | None = None) -> Any:
        """The residual by step, for a solve with `history=True`. Returns the matplotlib axes."""
        return plot_convergence(self.history, ax, label)

    def _with_system(self, system: Any) -> Self:
        """This result holding `system`, if it is of a kind that keeps one.

        The system is added outside the compiled call, which would have to copy it to give it back.
        """
        return self

    def _describe(self, **fields: Any) -> str:
        status = concrete(self.status)
        if status is None or status.ndim:
            solved = (
                "traced" if status is None else f"{np.sum(status == 0)} of {status.size} solved"
            )
            return f"{type(self).__name__}({solved})"
        head = (
            f"{type(self).__name__}: {Status(int(status)).name.lower()} after "
            f"{int(self.steps)} steps, residual {concrete(self.residual):.1e}"
        )
        shown = {
            name: np.array2string(
                np.asarray(concrete(value)), precision=6, threshold=40, prefix=f"  {name} = "
            )
            for name, value in fields.items()
        }
        return head + "".join(f"\n  {name} = {text}" for name, text in shown.items())


class Options(NamedTuple):
    """The keyword options that `solve`, `match` and `invert` share."""

    solver: Solver
    throw: bool = True
    history: bool = False
    may_be_mapped: bool = False  # by a user's own `vmap`, whose batch can be of any size


class End(NamedTuple):
    """Where a solver gave up."""

    p: np.ndarray
    status: int
    residual: float
    may_be_slopes: bool  # whether faulty derivatives could be the reason


class Explanations(NamedTuple):
    """A model's checks after a failed solve. Each raises an error if it can name the cause."""

    of_inputs: Callable[[Problem], None]  # before the slow fallbacks are tried
    of_end: Callable[[Problem, End], None]  # after them


Outcome = TypeVar("Outcome", bound=Result)
# Turns the system, the solution and the report into what the user gets.
Finish = Callable[[Any, Vector, Report], Outcome]


def equilibrium(problem: Problem, init: Vector | None, options: Options) -> tuple[Vector, Report]:
    """The solution, with its derivatives attached."""
    return _with_last_iterate(problem, init, options)[:2]


def _with_last_iterate(
    problem: Problem, init: Vector | None, options: Options
) -> tuple[Vector, Report, Vector]:
    """The solution with its derivatives, the report, and the iterate at which the solver ended."""
    fixed, init = jax.lax.stop_gradient((problem, init))
    recorded = options.solver.max_steps + 1 if options.history else 0
    if isinstance(problem.system, Rescalable) and problem.system.sizes is not None:
        state, sizes = run_rescaling(options.solver, fixed, fixed.begin(init), recorded)
        sized = problem.system.with_sizes(checkpoint_name(sizes, SOLUTION))
        problem = Problem(sized, problem.normalization)
    else:

        def run() -> Iterate:
            return options.solver.run(fixed, fixed.begin(init, recorded))

        state = in_chunks(run, chunk_size(fixed.system.cells)) if options.may_be_mapped else run()
    if problem.normalization is None and problem.system.may_have_free_level:
        has_slopes = options.solver.uses_slopes
        is_free = lacks_normalization(jax.lax.stop_gradient(problem), state.p, has_slopes)
        state = state.marked((state.status == CONVERGED) & is_free, NOT_UNIQUE)
    state = jax.tree.map(lambda leaf: checkpoint_name(leaf, SOLUTION), state)
    solved = state.status == CONVERGED
    p = fixed.tidied(state.p)
    p = jnp.where(solved, p, jnp.nan) if options.throw else p
    report = Report(state.status, state.error, state.steps, state.history if recorded else None)
    return attach(Equilibrium(problem, solved), p), report, state.p


@compiled("the solver")
def _solved(problem: Problem, init: Vector | None, options: Options, finish: Finish) -> Any:
    """The result, and the last iterate, which a failure is explained from."""
    p, report, last = _with_last_iterate(problem, init, options)
    return finish(problem.system, p, report), last


class _Try(NamedTuple):
    """One program to try: a form of the problem, and a solver for it."""

    problem: Problem
    solver: Solver
    lacks_fallback: bool = False

    def leaves_open(self, status: Any) -> Any:
        """Whether a later try might do better after this status.

        A system without its fallback can be NaN where the real one is not, so no failure of it is
        final.
        """
        if self.lacks_fallback:
            return status != CONVERGED
        return (status == UNSOLVED) | (status == STALLED)


def _shortcuts(problem: Problem, options: Options, may_only_sweep: bool) -> list[_Try]:
    """The tries that come before the whole solver, with the shortest program first.

    The last is that of `Stage.NEWTON`. One of `Stage.SWEEPS` comes before it if the model can leave
    out a fallback, or if it has sweeps and the caller allows a try that is only those.
    """
    system, solver = problem.system, options.solver
    if options.history or (newton := solver.shortcut(system, Stage.NEWTON)) is None:
        return []
    tries = [_Try(problem, newton)]
    if (shorter := system.without_fallback()) is not None:
        first = solver.shortcut(shorter, Stage.SWEEPS) or newton
        return [_Try(Problem(shorter, problem.normalization), first, True), *tries]
    if may_only_sweep and (first := solver.shortcut(system, Stage.SWEEPS) or newton) != newton:
        return [_Try(problem, first), *tries]
    return tries


def solve_or_raise(
    problem: Problem,
    init: Vector | None,
    options: Options,
    finish: Finish[Outcome],
    explain: Explanations,
) -> Outcome:
    """Solve for a public function, and have `finish` build the result.

    On concrete values, the tries run in turn until one settles the market, and a failure raises
    unless `throw` is off. Under `map_markets`, only the try of the current stage is traced, and it
    reports whether the market needs a later one. Under any other trace, the whole solver is
    compiled.
    """
    solver = checked_solver(options.solver)
    problem, init = cast((problem, init))
    tries = [_Try(problem, solver)]
    if not is_abstract((problem, init)):
        # A small market often needs Newton's steps, so its sweeps are not compiled on their own.
        tries = _shortcuts(problem, options, problem.system.size >= LARGE) + tries
    elif (attempt := attempt_at((problem, init))) is not None:
        # A program with derivatives is long, so it includes Newton's steps from the first.
        shortcuts = _shortcuts(problem, options, not attempt.is_differentiated)
        if shortcuts:
            own = shortcuts[0 if attempt.stage is Stage.SWEEPS else -1]
            result, _ = _solved(own.problem, init, options._replace(solver=own.solver), finish)
            attempt.report(own.leaves_open(result.status))
            return result._with_system(problem.system)
    else:
        options = options._replace(may_be_mapped=True)
    for own in tries:
        stage = options._replace(solver=own.solver)
        result, last = _solved(own.problem, init, stage, finish, numbers=problem.system.cells)
        result = result._with_system(problem.system)  # while the solver is still running
        if (status := concrete(result.status)) is None:
            continue
        if status == CONVERGED:
            return result
        # Look for a fault in the inputs before the slow fallbacks are compiled.
        if options.throw and (own is tries[-2:][0] or not own.leaves_open(status)):
            known = jax.tree.map(concrete, problem)
            explain.of_inputs(known)
            if status != INVALID_INPUT and (error := out_of_range(known)) is not None:
                raise error
            had_nan_slopes = lacked_slopes(status, concrete(result.steps))
            if had_nan_slopes and own is not tries[-1] and not is_quick_without_slopes(known):
                _explain_end(known, explain, (result, last), solver)
        if not own.leaves_open(status):
            break
    if options.throw and status is not None:
        known = jax.tree.map(concrete, problem)
        _explain_end(known, explain, (result, last), solver)
        raise failure(known, result._report, solver)
    return result


def _explain_end(
    problem: Problem, explain: Explanations, ended: tuple[Result, Vector], solver: Solver
) -> None:
    """Raise if the last iterate, or the slopes of a user's function, explain the failure."""
    result, last = ended
    status, residual, p = jax.tree.map(concrete, (result.status, result.residual, last))
    may_be_slopes = solver.uses_slopes and status in (UNSOLVED, STALLED)
    with eval_context():
        explain.of_end(problem, End(p, int(status), float(residual), may_be_slopes))
        if may_be_slopes:
            refuse_bad_normalization(problem, p)


def _level(problem: Problem, p: Vector) -> Vector:
    return problem.level(p)[None]


def refuse_bad_normalization(problem: Problem, p: np.ndarray) -> None:
    """Raise if the slopes of a user's normalization are faulty near `p`."""
    if problem.normalization is not None and problem.normalization.is_own:
        subject = Subject("the normalization's psi", _level, problem, lambda _: "near the last p")
        refuse_bad_slopes(subject, [p])


def out_of_range(problem: Problem) -> Exception | None:
    """The error for a normalization beyond the range that a saturating model can reach."""
    rule = problem.normalization
    if rule is None or not problem.may_saturate:
        return None
    low, high = np.asarray(level_range(problem))
    if not (rule.value <= low or rule.value >= high):
        return None
    return NoEquilibriumError(
        f"There is no equilibrium with {rule}: this model saturates, so the value must lie "
        f"strictly between {low:.6g} and {high:.6g}. Choose one in that range, or use "
        "eq.Balanced(), which has no such limits."
    )


def failure(problem: Problem, report: Report, solver: Solver) -> Exception:
    """The exception for a failed solve whose inputs show no fault of their own."""
    status, residual = int(report.status), float(np.asarray(concrete(report.residual)))
    rule = problem.normalization
    if status == INVALID_INPUT:
        return InputError(
            "The equations are NaN or infinite at the start. Look for NaN in the parameters and "
            "the normalization; if the model is undefined at the default start, pass init=."
        )
    if status == NO_EQUILIBRIUM and rule is None:
        return NoEquilibriumError(
            "There is no equilibrium: some good cannot meet its target at any price in its domain. "
            "Check the targets and the bounds."
        )
    if status == NO_EQUILIBRIUM:
        return NoEquilibriumError(
            f"There is no equilibrium with {rule}: some good cannot meet its target at any price "
            "in its domain. Try another value or normalization (eq.Mean, eq.Balanced), check the "
            "targets and bounds, and see eq.diagnose for the assumption that fails."
        )
    where = (
        f"after {int(report.steps)} steps, with a residual of {residual:.2e} "
        f"against tol={solver.tolerance:g}"
    )
    if status == STALLED:
        remedy = "Loosen tol: tiny shares or huge utilities can put it beyond rounding"
        if limits().bits < 64:
            remedy = 'Use float64: jax.config.update("jax_enable_x64", True)'
        return SolveError(
            f"The solver stalled {where}. {remedy}. If the residual is large, try eq.Auto(), "
            "and check the model with eq.diagnose."
        )
    return SolveError(
        f"The solver ran out of steps {where}. An equilibrium may still exist: raise max_steps, "
        "use eq.Auto(), pass a better init=, or check the model with eq.diagnose."
    )
