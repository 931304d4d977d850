"""Moment matching for TU: each term's predicted total equals its observed one.

With the surplus Φ = Σₖ θₖ φₖ, the estimate solves Σ (mass − count) φₖ = 0 over the cells, for each
k. Those are the first-order conditions of a Poisson regression in which a couple counts as two
people (Galichon and Salanié 2022, "Cupid's invisible hand"). So a market's loss is

    2 Σ_cells (mass − count · log mass) + Σ_singles (mass − count · log mass).
"""

from typing import ClassVar

import jax.numpy as jnp

from eqsolve.core.jacobians import Vector
from eqsolve.estimation.engine.markets import Outputs, Theta
from eqsolve.matching.estimators.base import MatchingStudy
from eqsolve.matching.estimators.equations import MatchingEquations, Observed
from eqsolve.runtime.errors import InputError


class _Equations(MatchingEquations):
    people_per_couple: ClassVar[int] = 2

    def outputs(self, theta: Theta, p: Vector, market: Observed) -> Outputs:
        system, seen = self.system(theta, market), self.households(market.sample.counts)
        loss = jnp.sum(system.mass(p) - seen.couples * system.log_mass(p)) * self.people_per_couple
        if system.singles:
            margins = system.margins
            loss += jnp.sum(margins.unmatched(p) - seen.singles * margins.signs * p)
        return Outputs(loss[None], p[:0])


class MomentMatching(MatchingStudy):
    equations = _Equations
    has_likelihood = False

    def check(self) -> None:
        if self.function.exponent != 0.5 or self.data.transfers is not None:
            raise InputError("Moment matching (eq.GMM) is for TU with no transfers. Use eq.MLE().")
        if getattr(self.estimator, "initial_update", None):
            raise InputError("Moment matching has no weights to update. Leave out initial_update=.")
        super().check()
