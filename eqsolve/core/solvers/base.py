"""What all solvers have in common."""

import abc
import dataclasses
import numbers

from eqsolve.core.problem import Iterate, Problem
from eqsolve.core.system import System
from eqsolve.runtime.arrays import default_tolerance
from eqsolve.runtime.compilation.attempts import Stage
from eqsolve.runtime.errors import InputError, check_count


@dataclasses.dataclass(frozen=True)
class Solver(abc.ABC):
    """A method with its settings. It is hashable, so that each one is compiled once."""

    tol: float | None = dataclasses.field(default=None, kw_only=True)
    max_steps: int = dataclasses.field(default=1000, kw_only=True)

    def __post_init__(self) -> None:
        check_count("max_steps", self.max_steps, least=0)
        if self.tol is not None and not (isinstance(self.tol, numbers.Real) and self.tol > 0):
            raise InputError(f"tol must be a positive number or None, not {self.tol!r}.")

    @property
    def tolerance(self) -> float:
        return default_tolerance() if self.tol is None else self.tol

    @property
    def uses_slopes(self) -> bool:
        """Whether its steps rely on the derivatives of the equations."""
        return True

    @abc.abstractmethod
    def run(self, problem: Problem, state: Iterate) -> Iterate:
        """Go on from `state` until it is decided or `state.steps` reaches `max_steps`."""

    def shortcut(self, system: System, stage: Stage) -> "Solver | None":
        """The part of this solver that belongs to an early `stage`, or None if it has no such part.

        That part settles most markets, and compiles much sooner than the whole.
        """
        return None


def checked_solver(solver: object) -> Solver:
    if not isinstance(solver, Solver):
        raise InputError(
            f"solver={solver!r:.60} is not a solver. Pass eq.Auto(), eq.Newton(), eq.Jacobi(), "
            "eq.GaussSeidel() or eq.Dichotomy(inner), with the parentheses."
        )
    return solver
