"""Maximum likelihood from the matches and from further outcomes of the couples.

Let L be the matches' loss, N the number of households, and f the user's density of the outcomes zᵢ
of row i, given the equilibrium in its cell. The objective is

    (L − Σ wᵢ log f(zᵢ | θ, equilibrium)) / N.

The weight wᵢ is a couple's sampling weight, or 1 for a row of a table of cells. The equilibrium is
that of the observed margins, so each household also moves the density of every other's outcomes.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from eqsolve.core.jacobians import Vector
from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.engine.markets import Outputs, Theta
from eqsolve.estimation.engine.points import Evaluation
from eqsolve.estimation.study import Optimum
from eqsolve.matching.estimators.base import MatchingStudy
from eqsolve.matching.estimators.covariance import Influence
from eqsolve.matching.estimators.equations import MatchingEquations, Observed
from eqsolve.runtime.errors import InputError, listing


class _Equations(MatchingEquations):
    def outputs(self, theta: Theta, p: Vector, market: Observed) -> Outputs:
        """The statistics are the whole loss, and the outcomes' part of it."""
        system, loss = self.system(theta, market), jnp.zeros((), p.dtype)
        assert market.sample.transfer_weights is not None
        for density, rows in zip(self.densities, market.outcomes):
            by_row = density.by_row(theta, system, p, market.units, rows)
            loss -= by_row @ market.sample.transfer_weights
        return Outputs(jnp.stack([self.match_loss(system, p, market) + loss, loss]), p[:0])

    def observed_transfers(self, theta: Theta, p: Vector, market: Observed) -> Float[Array, "N"]:
        """The zeros of `Outcomes.marked`."""
        return jnp.zeros(market.units.shape, p.dtype)


class OutcomeLikelihood(MatchingStudy):
    equations = _Equations
    is_poisson = False
    has_exact_information = False

    def check(self) -> None:
        if self.estimator.name != "MLE":
            raise InputError("outcomes= are log-densities, so they need estimator=eq.MLE().")
        if self.estimator.se == "model":
            raise InputError(
                'se="model" takes expectations over the outcomes, which a log-density alone does '
                'not give. Use se="robust".'
            )
        super().check()
        for columns, count in self._seen():
            if not count:
                raise InputError(
                    f"No row has all of {columns}, which outcomes reads. For outcomes that are "
                    "observed in different rows, give a list with a function for each."
                )

    def _seen(self) -> list[tuple[str, int]]:
        """For each function, the columns that it reads and the number of rows that have them."""
        assert self.specification.outcomes is not None
        return [
            (listing(own.columns, 8), int(self.pool.hosts.sum(own.is_seen.sum())))
            for own in self.specification.outcomes.each
        ]

    def influence(self, engine: Engine, optimum: Optimum) -> list[Influence]:
        """By block, the influence −H⁻¹ s of each observation's count, and of its outcomes."""
        found, scores = [], engine.influence(optimum.point, self.criterion)
        for block, groups, (of_count, of_weight) in zip(self.blocks, engine.groups, scores):
            weights, bread = block.markets.sample.transfer_weights[..., None], optimum.bread[groups]
            found.append(Influence(of_count @ -bread, weights * of_weight @ -bread))
        return found

    def _deviance(self, point: Evaluation) -> float:
        """That of the matches alone."""
        return super()._deviance(point) - 2 * float(point.totals[0, 1])

    def facts(self) -> dict[str, object]:
        seen = "; ".join(f"{count:,} rows with {columns}" for columns, count in self._seen())
        return super().facts() | {"Outcomes": seen}
