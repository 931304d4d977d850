"""`objective`: the estimation objective as a plain JAX function of θ."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqsolve.core.solvers.auto import Auto, AutoIfRough
from eqsolve.core.solvers.base import Solver
from eqsolve.estimation.engine.criteria import Criterion
from eqsolve.estimation.engine.differentiable import Markets
from eqsolve.estimation.engine.evaluation import Plan
from eqsolve.estimation.engine.markets import Theta
from eqsolve.estimation.estimate import Starts, estimate
from eqsolve.estimation.family import Data, Kept, Model, study_of
from eqsolve.estimation.fit import fit_of, fitting
from eqsolve.estimation.optimizers.progress import Progress
from eqsolve.estimation.options import GMM, Estimator, Method, Nested
from eqsolve.estimation.study import Study
from eqsolve.runtime.arrays import cast, concrete, is_abstract
from eqsolve.runtime.compilation.compiled import compiled
from eqsolve.runtime.compilation.references import Referenced
from eqsolve.runtime.errors import warn
from eqsolve.runtime.threads import single_threaded_blas


@compiled("the objective")
def _value(theta: Theta, blocks: list[Markets], criterion: Criterion, solver: Solver) -> Array:
    totals = sum(block.statistics(theta, None, solver)[0].sum(0) for block in blocks)
    return criterion.value(jnp.asarray(totals)[None])[0]


class Objective:
    """Call it on θ. `init` is the model's start, in the structure that it expects."""

    def __init__(self, study: Study, kept: Kept) -> None:
        self._parameters, self._estimator = study.parameters, study.estimator
        self._kept = kept
        self._data = Referenced((Markets.of(study.blocks), cast(study.criterion)))
        self.init = study.parameters.tree(jnp.asarray(study.parameters.start))

    def to_fit(self, theta: Any, *, method: Method = Nested(max_steps=0)) -> Any:
        """A full `Fit` at the θ that your own loop found, with errors and counterfactuals.

        θ is not moved, and the fit warns unless it is a minimum. Under GMM it is a fit of one step.

        Args:
            theta: In the structure of `init`.
            method: Give it any bounds or fixed parameters that your loop kept. With `eq.Nested()`,
                Newton's method first finishes the descent.
        """
        estimator = self._estimator
        if isinstance(estimator, GMM):
            estimator = dataclasses.replace(estimator, steps=1)
        with fitting(Progress()) as progress:
            study = study_of(self._kept.model, self._kept.data, estimator)
            start = study.parameters.start_from(theta)
            found = estimate(study, method, Starts(start, study.parameters.start), progress)
            return fit_of(self._kept, found)

    def __call__(self, theta: Any) -> Float[Array, ""]:
        vector = cast(jnp.asarray(self._parameters.vector(theta)))
        if is_abstract(vector):
            return _value(vector, *self._data.read(), AutoIfRough())
        data = self._data.tree
        # With values in hand, the fallbacks need not be compiled until one is needed.
        value = _value(vector, *data, Auto().first_stage())
        return value if np.isfinite(concrete(value)) else _value(vector, *data, Auto())  # type: ignore[arg-type]


def objective(
    model: Model[Any], data: Data[Any], *, estimator: Estimator | None = None
) -> Objective:
    """The objective that `fit` minimises, as a JAX function of θ, for your own optimisation loop.

    It is the negative log-likelihood per observation, or the first step's GMM objective. Mean
    coefficients and noise variances are concentrated out. It can be compiled and differentiated
    to any order, and is NaN at a θ where some market cannot be solved. Its `.init` is the
    model's start. Under `jax.distributed` it covers this process's markets only.
    """
    kept = Kept(model, data)
    with single_threaded_blas(), kept.recording():
        study = study_of(kept.model, kept.data, estimator)
    study.refuse_separate_markets("eq.objective")
    with jax.enable_x64(True):
        start = study.parameters.start[None]
        study = study.weighted_at(lambda: study.engine(Plan()).solve(start, None, thorough=True))
    for caution in study.cautions(errors=False):
        warn(caution)
    return Objective(study, kept)
