"""What the engine gives the optimiser: a point, and the quadratic model around it."""

from typing import Any, NamedTuple

import numpy as np

from eqsolve.estimation.engine.phases import Solution, Start
from eqsolve.estimation.engine.placement import fetched

Totals = dict[str, np.ndarray]  # a phase's sums, by group


def with_rows(whole: np.ndarray, rows: np.ndarray, part: np.ndarray) -> np.ndarray:
    """A copy of `whole` that has `part` in those rows."""
    whole = whole.copy()
    whole[rows] = part
    return whole


class Evaluation(NamedTuple):
    """The groups' θ, with each block's equilibria and outputs there.

    The first two fields are by block, and stay on the devices until a property reads them. The
    rest are by group.
    """

    solutions: list[Solution]
    kept_outputs: list[Any]
    theta: np.ndarray
    totals: np.ndarray  # of the statistics
    solved: np.ndarray  # whether every market converged
    is_valid: np.ndarray  # whether every market converged, or at least has an equilibrium to find
    has_leapt: np.ndarray  # whether some observed count became far less likely than at the start
    violation: np.ndarray  # under MPEC, the sum over markets of the norm of their equations

    @classmethod
    def of(
        cls, theta: np.ndarray, solutions: list[Solution], outputs: list[Any], sums: Totals
    ) -> "Evaluation":
        """From the totals of `trial_sums`."""
        failed = sums["failed"]
        verdicts = failed == 0, failed == sums["unfinished"], sums["leapt"] > 0
        return cls(solutions, outputs, theta, sums["statistics"], *verdicts, sums["violation"])

    @property
    def p(self) -> list[np.ndarray]:
        return [np.asarray(own.p) for own in self.solutions]

    @property
    def status(self) -> list[np.ndarray]:
        return [np.asarray(own.status) for own in self.solutions]

    @property
    def outputs(self) -> list[Any]:
        """By block, the markets' `Outputs`, stacked in NumPy."""
        return fetched(self.kept_outputs)

    @property
    def starts(self) -> list[Start]:
        """By block, what a trial from this point begins with."""
        return [Start(own.p, own.misfit) for own in self.solutions]

    def leave_devices(self) -> None:
        """Move every array to NumPy, so that a finished fit holds no memory on a device."""
        fetched((self.solutions, self.kept_outputs))


class Local(NamedTuple):
    """A quadratic model of each group's objective around a point."""

    gradient: np.ndarray
    hessian: np.ndarray
    # The curvature that each parameter would have if nothing absorbed its effect. Against it, a
    # curvature that is only rounding can be told from a small one.
    reference: np.ndarray
    moves: list[Any]  # by block, the Jacobian of the equilibria, for the engine's own use
    squares: np.ndarray  # K × K: the mean over the prices of zzᵀ, for z a price's slopes in θ

    def of_groups(self, groups: np.ndarray) -> "Local":
        """The model of the groups in a mask. `moves` stays whole."""
        return Local._make(own if own is self.moves else own[groups] for own in self)

    def with_groups(self, groups: np.ndarray, part: "Local") -> "Local":
        """This model, with those groups and the `moves` replaced by the `part`'s."""
        pairs: Any = zip(self, part)
        return Local._make(
            new if new is part.moves else with_rows(old, groups, new) for old, new in pairs
        )

    def longest_move(self, step: np.ndarray) -> np.ndarray:
        """A bound on `Engine.distance`, which is a mean: the root of the mean square."""
        return np.sqrt(np.abs(np.vecdot(step, np.vecdot(self.squares, step[:, None]))))
