"""`DemandModel`: a formula for mean utility, and how θ and the data make a demand map."""

import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import jax
import pandas as pd
from jaxtyping import ArrayLike

from eqsolve.core.normalizations import AbstractNormalization, Pin
from eqsolve.demand.data import DemandData
from eqsolve.demand.design import Definition, Family, OwnFamily, Specification
from eqsolve.demand.estimators.base import SpecifiedStudy
from eqsolve.demand.estimators.choices import ChoiceLikelihood
from eqsolve.demand.estimators.gmm import DemandGMM
from eqsolve.demand.estimators.joint.study import JointGMM
from eqsolve.demand.estimators.plain.study import PlainLikelihood
from eqsolve.demand.estimators.shares import ShareLikelihood
from eqsolve.demand.families.coefficients import Classes, Normal
from eqsolve.demand.families.logit import LogitFamily
from eqsolve.demand.inputs.purchases import Purchases
from eqsolve.demand.maps.base import DemandMap
from eqsolve.demand.outputs.simulation import simulated
from eqsolve.demand.recognition import roles_of, with_stretched_traits
from eqsolve.demand.result import DemandFit
from eqsolve.demand.supply.costs import Supply
from eqsolve.estimation.engine.markets import Pool
from eqsolve.estimation.family import Model
from eqsolve.estimation.options import GMM, MLE, Estimator
from eqsolve.runtime.errors import InputError, Unsaid, check_count, raise_problems
from eqsolve.runtime.snapshots.snapshot import Snapshot
from eqsolve.tables.formulas.syntax import Formula, Scope
from eqsolve.tables.scopes import kept_scope


def _kind(definition: Definition, data: Purchases, estimator: Estimator) -> type[SpecifiedStudy]:
    is_joint = definition.supply is not None or bool(data.surveys)
    if not isinstance(estimator, GMM | MLE):
        raise InputError(f"{estimator.name} is for matching. Use eq.GMM() or eq.MLE().")
    if is_joint and not (definition.xi and isinstance(estimator, GMM)):
        raise InputError("A supply side and surveys need xi and eq.GMM(). Use those, or drop them.")
    if isinstance(estimator, GMM):
        if not definition.xi:
            raise InputError("With xi=False there are no moments. Use eq.MLE().")
        return JointGMM if is_joint else DemandGMM
    if not definition.xi:
        return PlainLikelihood
    return ShareLikelihood if data.choices is None else ChoiceLikelihood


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
            in d dimensions. With individual choices, `build` describes one person. A column
            that never differs between her goods is her own trait, which the outside good has too;
            such ids count from 0.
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
        xi: False for no unobserved quality. Nothing is then inverted: the fit maximises the plain
            likelihood of the choices or of the market counts, over θ and `theta["beta"]`.
        supply: A `Supply`, to fit firms' costs too. The mean's coefficients on prices then join θ.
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
        xi: bool = True,
        supply: Supply | None = None,
    ) -> None:
        if not (callable(build) or isinstance(build, Family)) or not (
            link is None or callable(link)
        ):
            raise InputError("build and link must be functions; or see DemandModel.logit.")
        self.mean, self.build, self.init = mean, build, init
        self.absorb, self.endogenous = _names(absorb), _names(endogenous)
        self.link, self.offset, self.normalization = link, offset, normalization
        if not isinstance(supply, Supply | None):
            raise InputError('supply must be an eq.Supply, such as eq.Supply("1 + weight").')
        self.xi, self.supply = bool(xi), supply
        if not self.xi:
            raise_problems(list(self._faults_without_xi()))
        self._scope = Scope.of_caller(*self._formulas())

    def _formulas(self) -> list[str]:
        own = self.build.texts if isinstance(self.build, Family) else []
        return [self.mean, *own, *([self.supply.formula] if self.supply else [])]

    def _faults_without_xi(self) -> Iterator[str]:
        if self.absorb:
            yield "With xi=False nothing can be absorbed. Write C(column) in the mean instead."
        if any(not isinstance(name, Unsaid) for name in self.endogenous):
            yield "With xi=False nothing is endogenous. Leave out endogenous=, or keep xi."
        if not (isinstance(self.normalization, Pin) and self.normalization.index == 0):
            yield "With xi=False the mean sets every delta. Leave out normalization=."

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
        bounded by 0 and 0.99 by default. To allow a negative estimate, fit with
        `method=eq.Nested(bounds={"rho": (None, 0.99)})`; the summary then says what one means.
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
        lognormal: str | Sequence[str] | Mapping[str, int] = (),
        **options: Any,
    ) -> "DemandModel":
        """The random-coefficients logit, nested if `rho` is given.

        Tastes for the terms of `random` are `sigma @ nodes + pi @ demographics`. `sigma` is a
        lower Cholesky root, or its diagonal. Both are starts, and a zero in them stays zero.
        They follow the terms sorted by degree, or can be given by name, as in
        `sigma={"prices": 2.0}` and `pi={"prices": {"income": 5.0}}`. With individual
        choices, `random` may use their columns.

        The terms in `lognormal` have the coefficient `exp(mu + taste)`, with "mu:..." estimated,
        and are left out of the other formulas. `{"prices": -1}` gives it a negative sign.
        """
        if (demographics is None) != (pi is None):
            raise InputError("demographics= and pi= go together: pass both or neither.")
        coefficients = Normal(random, sigma, demographics, pi, lognormal)
        return cls(mean, LogitFamily(coefficients, rho, individual), None, **options)

    @classmethod
    def latent_class_logit(
        cls, mean: str, *, random: str, classes: int, individual: str | None = None, **options: Any
    ) -> "DemandModel":
        """A logit in which each of some classes has its own coefficients on the terms of `random`.

        They are labelled "class1:...". The classes' weights are estimated too, as "log_odds:..."
        against the first. Such likelihoods have local maxima, so try `eq.Nested(starts=10)`.
        """
        check_count("classes", classes, least=2)
        return cls(mean, LogitFamily(Classes(random, classes), None, individual), None, **options)

    def simulate(
        self,
        products: Any,
        params: Mapping[str, float],
        agents: Any = None,
        *,
        outside: bool = True,
    ) -> pd.DataFrame:
        """The products with the `shares` that known parameters give, as a table to fit.

        If costs are known, the `prices` are those of a Bertrand equilibrium too.

        Args:
            products: A frame with `market_ids`, the traits, and `xi`, which includes any absorbed
                effects. For prices it has `firm_ids`, and `costs` or, with a `supply`, `omega`.
                Any taxes are in `unit_tax` and `ad_valorem_tax`, and the prices then include them.
            params: Values by label, as in `fit.params`. Entries of θ default to the model's start.
            agents: As for `DemandData`.
            outside: As for `DemandData`.
        """
        with jax.enable_x64(True):
            return simulated(self._definition(), (products, agents, outside), params)

    def _check_data(self, data: object) -> None:
        if not isinstance(data, DemandData):
            raise InputError(
                f"A DemandModel needs eq.DemandData(products), not a {type(data).__name__}."
            )

    def _definition(self) -> Definition:
        return Definition(
            mean=Formula.parse(self.mean, self._scope),
            family=self.build
            if isinstance(self.build, Family)
            else OwnFamily(self.build, self.init),
            absorb=self.absorb,
            endogenous=self.endogenous,
            link=self.link,
            offset=self.offset,
            normalization=self.normalization,
            xi=self.xi,
            supply=self.supply,
        )

    def _study(self, checked: Purchases, estimator: Estimator | None, pool: Pool) -> SpecifiedStudy:
        definition = self._definition()
        estimator = estimator or (GMM() if checked.choices is None and self.xi else MLE())
        kind = _kind(definition, checked, estimator)
        return kind.of(Specification.of(definition, checked), estimator, pool)

    def _result(self) -> type[DemandFit]:
        return DemandFit

    def _kept(self, checked: Purchases, snapshot: Snapshot) -> tuple[Self, Purchases]:
        model = copy.copy(self)
        for name in ("build", "link", "absorb", "endogenous", "normalization", "supply"):
            setattr(model, name, snapshot(getattr(self, name)))
        model.init = snapshot.arrays_in(self.init)
        model._scope = kept_scope(self._scope, self._formulas(), snapshot)
        surveys = tuple(map(copy.copy, checked.surveys))
        for survey in surveys:
            vars(survey).update(snapshot(dict(vars(survey))))
        return model, dataclasses.replace(checked, surveys=surveys) if surveys else checked

    def _roles(self, checked: Purchases, estimator: Estimator) -> dict[str, object]:
        return roles_of(checked)

    def _stretched(self, checked: Purchases) -> Purchases:
        return with_stretched_traits(checked)
