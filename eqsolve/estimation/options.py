"""What to estimate (`MLE`, `GMM`, `MinimumDistance`) and how (`Nested`, `MPEC`)."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from eqsolve.core.solvers.base import Solver, checked_solver
from eqsolve.runtime.errors import InputError, Unsaid, check_choice, check_count


@dataclasses.dataclass(frozen=True)
class MLE:
    """Maximum likelihood.

    For matching it uses the matches, and the transfers if the data have them. For demand it uses
    individual choices if the data have them, and otherwise market shares with normal `xi`. For
    a `SystemModel` it sums the model's `log_likelihood` over the goods.

    Args:
        se: "robust" (observations are sampled), "model" (the same, at the fitted model),
            "cluster", or for matching "cells" (cells are sampled, as in PPML).
    """

    name: ClassVar[str] = "MLE"
    se: str = Unsaid("robust")

    def __post_init__(self) -> None:
        check_choice("se", self.se, ("robust", "model", "cells", "cluster"))


@dataclasses.dataclass(frozen=True)
class GMM:
    """The generalised method of moments.

    For demand the moments are instruments times `xi`. For TU matching they equate the observed
    and predicted totals of each term of the surplus, so there is nothing to weight. For a
    `SystemModel` they are the model's `moments`, and the first step weights them equally.

    Args:
        steps: 1 weights by `(Z'Z)⁻¹`; 2 then reweights by the inverse covariance of the moments.
        se: "robust" or "cluster"; for matching, any kind that `MLE` takes.
        initial_update: For demand and systems, whether to reweight once at the starting values,
            before the first step. By default that is done only with surveys, which need it.
    """

    name: ClassVar[str] = "GMM"
    steps: int = 2
    se: str = Unsaid("robust")
    initial_update: bool | None = None

    def __post_init__(self) -> None:
        check_choice("steps", self.steps, (1, 2))
        check_choice("se", self.se, ("robust", "model", "cells", "cluster"))


@dataclasses.dataclass(frozen=True)
class MinimumDistance:
    """For matching: efficient least squares on the log counts, with `fit.j_test()`.

    It takes the counts for sampled households, and leaves out the cells that are zero. Without
    singles, it is for TU and NTU.
    """

    name: ClassVar[str] = "MinimumDistance"
    se: ClassVar[str] = "model"


Estimator = MLE | GMM | MinimumDistance


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method:
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None
    fixed: Mapping[str, float] | Sequence[str] | None = None
    starts: Sequence[Any] | int = ()
    max_steps: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.max_steps is not None:
            check_count("max_steps", self.max_steps, least=0)
        if isinstance(self.starts, numbers.Number):
            check_count("starts", self.starts, least=0)
        if self.bounds is not None and not isinstance(self.bounds, Mapping):
            raise InputError('bounds maps labels to limits, as in {"sigma:prices": (0, None)}.')


@dataclasses.dataclass(frozen=True, kw_only=True)
class MPEC(Method):
    """Solve for θ and all the equilibria together, by Newton steps on the exact KKT system.

    The equilibria hold only at the end. Each market is eliminated on its own, so a step costs in
    proportion to their number. Its arguments are as for `Nested`.
    """


@dataclasses.dataclass(frozen=True)
class Nested(Method):
    """Solve every equilibrium at each θ, starting from the last ones.

    Args:
        optimizer: None for damped Newton or Gauss–Newton steps, or any optax optimiser.
        bounds: `(lower, upper)` by label of `fit.params`, with None for no limit.
        fixed: Values by label, or labels to hold at their start.
        starts: Further starts: how many to draw around the first, or a list of them, each a θ or
            some values by label. The best result is kept, and `fit.starts` shows them all.
        max_steps: The limit on steps; 200 by default, and 2,000 with optax.
        batch_size: With optax, the number of markets drawn for each step.
        seed: Seeds the draws of starts and of markets.
        solver: The solver of the equilibria. The default is Newton's method, backed by `Auto`.
    """

    optimizer: Any = None
    _: dataclasses.KW_ONLY
    batch_size: int | None = None
    solver: Solver | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise InputError("optimizer must be None or an optax one, such as optax.adam(0.01).")
        if self.batch_size is not None:
            check_count("batch_size", self.batch_size)
            if self.optimizer is None:
                raise InputError("batch_size needs an optax optimizer, such as optax.adam(0.01).")
        if self.solver is not None:
            checked_solver(self.solver)
