"""`objective`: the estimation objective as a plain JAX function of θ."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eqsolve.core.equilibrium import Options, equilibrium
from eqsolve.core.jacobians import Vector
from eqsolve.core.solvers.auto import Auto
from eqsolve.core.solvers.base import Solver
from eqsolve.estimation.criteria import Criterion
from eqsolve.estimation.options import Estimator
from eqsolve.estimation.study import Program, Setting, Study, Theta, study_of
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.batching import chunk_size, map_devices
from eqsolve.runtime.compilation.compiled import compiled


class Markets(eqx.Module):
    """A block as a pytree."""

    program: Program
    markets: Any
    chunk: int = eqx.field(static=True)

    @classmethod
    def of(cls, study: Study) -> list["Markets"]:
        blocks = [cls(b.program, b.markets, chunk_size(b.work)) for b in study.blocks]
        return jax.device_put(cast(blocks))

    def statistics(
        self, theta: Theta, warm: Float[Array, "T n"] | None, solver: Solver
    ) -> tuple[Float[Array, "T S"], Float[Array, "T n"]]:
        """Each market's statistics and equilibrium; NaN where it fails."""

        def one(arrays: tuple[Any, Vector | None]) -> tuple[Array, Vector]:
            market, init = arrays
            p, _ = equilibrium(self.program.problem(theta, market), init, Options(solver))
            return self.program.outputs(theta, p, market).statistics + 0 * p[0], p

        return map_devices(one, (self.markets, warm), self.chunk)


@compiled("the objective")
def _value(theta: Theta, blocks: list[Markets], criterion: Criterion) -> Float[Array, ""]:
    totals = sum(block.statistics(theta, None, Auto())[0].sum(0) for block in blocks)
    return criterion.value(jnp.asarray(totals)[None])[0]


class Objective:
    """Call it on θ. `init` is the model's start, in the structure that it expects."""

    def __init__(self, study: Study) -> None:
        self._parameters = study.parameters
        self._blocks, self._criterion = Markets.of(study), cast(study.criterion)
        self.init = study.parameters.tree(jnp.asarray(study.start))

    def __call__(self, theta: Any) -> Float[Array, ""]:
        vector = cast(jnp.asarray(self._parameters.vector(theta)))
        return _value(vector, self._blocks, self._criterion)


def objective(model: Any, data: Any, *, estimator: Estimator | None = None) -> Objective:
    """The objective that `fit` minimises, as a JAX function of θ, for your own optimisation loop.

    It is the negative log-likelihood per observation, or the first step's GMM objective. Mean
    coefficients and noise variances are concentrated out. It can be compiled and differentiated
    to any order, and is NaN at a θ where some market cannot be solved. Its `.init` is the
    model's start. Under `jax.distributed` it covers this process's markets only.
    """
    return Objective(study_of(model, data, Setting(estimator, local=True)))
