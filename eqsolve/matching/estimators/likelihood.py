"""Maximum likelihood from the matches. The objective is

    −(1 / N) Σ count · log(mass(θ) / households(θ)).

The sum is over the cells, and any singles, of all markets, and N is the total count. `mass` is the
equilibrium's at the observed margins, and `households` is its total in that market. This is the
estimator of Chen, Choo, Galichon and Weber.
"""

from eqsolve.core.jacobians import Vector
from eqsolve.estimation.engine.markets import Outputs, Theta
from eqsolve.matching.estimators.base import MatchingStudy
from eqsolve.matching.estimators.equations import MatchingEquations, Observed


class _Equations(MatchingEquations):
    def outputs(self, theta: Theta, p: Vector, market: Observed) -> Outputs:
        return Outputs(self.match_loss(self.system(theta, market), p, market)[None], p[:0])


class MatchLikelihood(MatchingStudy):
    equations = _Equations

    @property
    def has_exact_information(self) -> bool:
        """Whether inverse information is the covariance, although the margins are estimated.

        It is for unweighted couples under TU or NTU with no singles.
        """
        weighted = self.data.by_couple and self.data.roles.count is not None
        sampled_couples = self.estimator.se in ("robust", "model") and not weighted
        return sampled_couples and self.is_poisson and not self.data.singles
