"""`DemandModel`: a formula for mean utility, and how θ and the data make a demand map."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxtyping import ArrayLike

from eqsolve.core.normalizations import AbstractNormalization, Pin
from eqsolve.demand.data import DemandData
from eqsolve.demand.design import Definition, Family, OwnFamily, Specification
from eqsolve.demand.estimators.base import DemandStudy
from eqsolve.demand.estimators.choices import ChoiceLikelihood
from eqsolve.demand.estimators.gmm import DemandGMM
from eqsolve.demand.estimators.shares import ShareLikelihood
from eqsolve.demand.inputs.purchases import Purchases
from eqsolve.demand.maps.base import DemandMap
from eqsolve.demand.random_coefficients import LogitFamily
from eqsolve.demand.result import DemandFit
from eqsolve.estimation.engine.markets import Pool
from eqsolve.estimation.estimate import Estimate
from eqsolve.estimation.family import Model
from eqsolve.estimation.options import GMM, MLE, Estimator
from eqsolve.runtime.errors import InputError, Unsaid
from eqsolve.tables.formulas.syntax import Formula, Scope

# By the kind of estimator asked for, and whether the data have individual choices.
_ESTIMATORS: dict[tuple[str, bool], type[DemandStudy]] = {
    ("GMM", False): DemandGMM,
    ("GMM", True): DemandGMM,
    ("MLE", False): ShareLikelihood,
    ("MLE", True): ChoiceLikelihood,
}


def _names(given: str | Sequence[str] | None) -> list[str]:
    return [given] if isinstance(given, str) else [] if given is None else list(given)


class DemandModel(Model[DemandFit]):
    """Mean utility `delta = X @ beta + xi`, and a demand map for each market.

    Args:
        mean: The formula of X. Its coefficients are concentrated out, and labelled "beta:...".
        build: `build(theta, market)` returns a demand map for one market, in JAX.
            `market["column"]` has one value per good, with 0 for the outside good in front, or
            one per agent for a column of the agents. A column named `..._ids` gives sorted
            positions, from 1 after an outside good. `market.nodes(d)` gives nodes and weights
            in d dimensions. With individual choices, `build` describes one person.
        init: The start for θ: any pytree of floats and arrays.
        absorb: One or more columns of fixed effects, which take the intercept's place.
        endogenous: The columns whose terms are not their own instruments.
        link: For a nonlinear mean utility, `delta = link(index, theta, market)` good by good,
            where `index = offset + X @ beta + xi`. It is strictly monotone in the index, and is
            inverted for you.
        offset: A column that enters the index with a coefficient of one, which sets the scale of
            `xi` under a link. It is also an instrument, unless it is endogenous.
        normalization: As in `invert`. Other than a pin of good 0, it is for markets with no
            outside good.
    """

    def __init__(
        self,
        mean: str,
        build: Callable[[Any, Any], DemandMap] | Family,
        init: Any,
        *,
        absorb: str | Sequence[str] | None = None,
        endogenous: str | Sequence[str] = Unsaid("prices"),
        link: Callable[[Any, Any, Any], Any] | None = None,
        offset: str | None = None,
        normalization: AbstractNormalization = Pin(0, 0.0),
    ) -> None:
        if not (callable(build) or isinstance(build, Family)) or not (
            link is None or callable(link)
        ):
            raise InputError("build and link must be functions; or see DemandModel.logit.")
        self.mean, self.build, self.init = mean, build, init
        self.absorb, self.endogenous = _names(absorb), _names(endogenous)
        self.link, self.offset, self.normalization = link, offset, normalization
        self._scope = Scope.of_caller(mean, *(build.texts if isinstance(build, Family) else ()))

    @classmethod
    def logit(cls, mean: str, *, individual: str | None = None, **options: Any) -> "DemandModel":
        """The plain logit. `options` are the keyword arguments of `DemandModel`.

        `individual` is a formula on the table of choices, for terms that vary between people.
        """
        return cls(mean, LogitFamily(individual=individual), None, **options)

    @classmethod
    def nested_logit(
        cls, mean: str, *, rho: ArrayLike = 0.5, individual: str | None = None, **options: Any
    ) -> "DemandModel":
        """The nested logit, with the nests in `nesting_ids`.

        `rho` is the start: one number, or one per nest in sorted order. As in PyBLP, it is
        bounded by 0 and 0.99 unless the method has other bounds.
        """
        return cls(mean, LogitFamily(rho=rho, individual=individual), None, **options)

    @classmethod
    def mixed_logit(
        cls,
        mean: str,
        *,
        random: str,
        sigma: ArrayLike | Mapping[str, Any],
        demographics: str | None = None,
        pi: ArrayLike | Mapping[Any, Any] | None = None,
        rho: ArrayLike | None = None,
        individual: str | None = None,
        **options: Any,
    ) -> "DemandModel":
        """The random-coefficients logit, nested if `rho` is given.

        Tastes for the terms of `random` are `sigma @ nodes + pi @ demographics`. `sigma` is a
        lower Cholesky root, or its diagonal. Both are starts, and a zero in them stays zero.
        They follow the terms sorted by degree, or can be given by name, as in
        `sigma={"prices": 2.0}` and `pi={"prices": {"income": 5.0}}`.
        """
        if (demographics is None) != (pi is None):
            raise InputError("demographics= and pi= go together: pass both or neither.")
        return cls(
            mean, LogitFamily(random, sigma, demographics, pi, rho, individual), None, **options
        )

    def _check_data(self, data: object) -> None:
        if not isinstance(data, DemandData):
            raise InputError(
                f"A DemandModel needs eq.DemandData(products), not a {type(data).__name__}."
            )

    def _study(self, checked: Purchases, estimator: Estimator | None, pool: Pool) -> DemandStudy:
        has_choices = checked.choices is not None
        estimator = estimator or (MLE() if has_choices else GMM())
        if (estimator.name, has_choices) not in _ESTIMATORS:
            raise InputError(f"{estimator.name} is for matching. Use eq.GMM() or eq.MLE().")
        definition = Definition(
            mean=Formula.parse(self.mean, self._scope),
            family=self.build
            if isinstance(self.build, Family)
            else OwnFamily(self.build, self.init),
            absorb=self.absorb,
            endogenous=self.endogenous,
            link=self.link,
            offset=self.offset,
            normalization=self.normalization,
        )
        kind = _ESTIMATORS[estimator.name, has_choices]
        return kind.of(Specification.of(definition, checked), estimator, pool)

    def _result(self, estimate: Estimate) -> DemandFit:
        return DemandFit(estimate)
