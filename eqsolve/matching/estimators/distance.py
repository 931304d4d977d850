"""Efficient minimum distance (Galichon and Salanié 2022, "Cupid's invisible hand").

Let n be the count in a cell, and s the count of a type's singles. The model says that the gap

    e_xy = log n_xy − log M_xy(log s_x, log s_y; θ)

is zero. The estimate minimises the distance eᵀΩ⁻¹e, where Ω is the covariance of the gaps: diag(1 /
n), plus a term for each type's singles. Ω is never formed, because

    eᵀΩ⁻¹e = min over u, v of  Σ n_xy (e_xy − A_xy u_x − B_xy v_y)² + Σ s_x u_x² + Σ s_y v_y²,

where A and B are the derivatives of log M in its two arguments. That takes one linear solve in the
types. Without singles the last two sums vanish, so u and v are free. Empty cells have no weight.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqsolve.core.jacobians import Vector
from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.engine.markets import Outputs, Theta
from eqsolve.estimation.engine.points import Evaluation
from eqsolve.estimation.inference.tests import Test, chi_squared
from eqsolve.estimation.study import Optimum
from eqsolve.matching.equilibrium.support import blocks
from eqsolve.matching.estimators.base import MatchingStudy
from eqsolve.matching.estimators.equations import MatchingEquations, Observed
from eqsolve.runtime.errors import InputError

_RIDGE = 1e-11  # picks one of the effects that fit alike; it enters the distance only squared


class _Equations(MatchingEquations):
    def outputs(self, theta: Theta, p: Vector, market: Observed) -> Outputs:
        system = self.system(theta, market)
        couples, singles = self.households(market.sample.counts)
        singles = singles if system.singles else jnp.zeros_like(p)
        signs = system.margins.signs
        log_mass, linear = jax.linearize(system.log_mass, signs * _log(singles))
        gaps, (rows, _) = _log(couples) - log_mass, system.shape
        by_a, by_b = linear(jnp.minimum(signs, 0)), linear(jnp.maximum(signs, 0))

        def totals(of_x: Array, of_y: Array) -> Vector:
            return jnp.concatenate([(couples * of_x).sum(1), (couples * of_y).sum(0)])

        own = totals(by_a**2, by_b**2) + singles
        cross = jnp.zeros((len(p), len(p))).at[:rows, rows:].set(couples * by_a * by_b)
        normal = cross + cross.T + jnp.diag(jnp.where(own > 0, own * (1 + _RIDGE), 1))
        changes = jnp.linalg.solve(normal, totals(by_a * gaps, by_b * gaps))
        left = gaps - by_a * changes[:rows, None] - by_b * changes[rows:]
        distance = jnp.sum(couples * left**2) + singles @ changes**2
        return Outputs((distance / 2)[None], p[:0])

    def misfit(self, theta: Theta, p: Vector, market: Observed) -> Float[Array, ""]:
        return jnp.zeros((), p.dtype)  # no step needs limiting: this loss has no flat region


def _log(counts: Array) -> Array:
    return jnp.log(jnp.where(counts > 0, counts, 1))


class DistanceMinimization(MatchingStudy):
    """The objective is half the distance, divided by the number of households."""

    equations = _Equations
    has_likelihood = False
    is_poisson = False

    def check(self) -> None:
        data, function = self.data, self.function
        if data.transfers is not None or (data.by_couple and data.roles.count is not None):
            raise InputError("Minimum distance takes no transfers or weights. Use eq.MLE().")
        linear = function.exponent is not None
        if not (linear or (data.singles and function.is_cellwise and self.all_have_singles())):
            raise InputError(
                f"Minimum distance is for TU and NTU, or for a function without nests where every "
                f"type has singles. For this {function.name}, use eq.MLE()."
            )

    def covariance(self, engine: Engine, optimum: Optimum) -> np.ndarray:
        """The inverse Hessian of half the distance, since the weights are efficient."""
        return optimum.bread / self.observations[:, None, None]

    def specification_test(self, point: Evaluation, free: int) -> Test:
        """The distance is χ², with a degree of freedom for each overidentifying restriction."""
        df = 0
        for block in self.blocks:
            for counts, couples in zip(block.markets.sample.counts, block.couples):
                # Each type's effect uses up one count. In a connected set of types with no singles,
                # one of the effects is redundant.
                matched, singles = couples > 0, counts[couples.size :] > 0
                for rows, columns in blocks(matched):
                    types = np.append(rows, len(couples) + columns)
                    known = singles[types].sum() if len(singles) else 0
                    df += int(known - len(rows) - len(columns) + (known == 0))
                df += int(matched.sum())
        if (df := int(self.pool.hosts.sum(df)) - free) < 1:
            raise InputError("The model is exactly identified, so there is nothing to test.")
        return chi_squared(2 * point.totals[0, 0], df)

    @property
    def _zero_cells(self) -> int:
        return sum(int(np.sum(own.layout.allowed & (own.couples == 0))) for own in self.blocks)

    def facts(self) -> dict[str, object]:
        return super().facts() | {"Zero cells": f"{self._zero_cells}, left out"}

    def cautions(self, errors: bool = True) -> list[str]:
        found = super().cautions(errors)
        if self._zero_cells:
            found.append(
                f"Minimum distance leaves out the {self._zero_cells} cells with no matches, which "
                'biases it if they are many; see fit.predict().query("observed == 0"). eq.MLE() '
                "uses them."
            )
        if errors and self.data.clusters:
            found.append('Minimum distance does not use the clusters. Use eq.MLE(se="cluster").')
        return found
