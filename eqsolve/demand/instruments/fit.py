"""The methods of a demand fit that concern its instruments."""

import jax
import numpy as np
import pandas as pd

from eqsolve.demand.estimators.base import SpecifiedStudy
from eqsolve.demand.estimators.gmm import DemandGMM
from eqsolve.demand.instruments import tables
from eqsolve.demand.instruments.s_test import STest
from eqsolve.demand.instruments.sets import Inversion
from eqsolve.demand.instruments.study import InstrumentedStudy
from eqsolve.estimation.inference.moments import Conditions, Moments
from eqsolve.estimation.inference.tests import checked_level
from eqsolve.estimation.results.fit import Fit
from eqsolve.runtime.errors import InputError, suggestion, warn
from eqsolve.runtime.threads import single_threaded_blas


class InstrumentedFit(Fit[SpecifiedStudy]):
    """The part of `DemandFit` that needs instruments or moments."""

    @property
    def _gmm(self) -> DemandGMM:
        if not isinstance(study := self._study, DemandGMM):
            raise InputError(
                "This fit maximises a likelihood, so it has no moments. Fit a model with xi by "
                "estimator=eq.GMM()."
            )
        if not np.isfinite(self.objective):
            raise InputError(f"This fit has no estimate: {self.message}.")
        return study

    def _facts(self) -> dict[str, object]:
        """One of `fit_each`'s fits has no record of its first stage, and computes it when shown."""
        facts, record = super()._facts(), self._record
        if "markets" not in record.settings or self._source is None or "First stage" in facts:
            return facts
        if not (np.isfinite(self.objective) and isinstance(self._study, InstrumentedStudy)):
            return facts
        with jax.enable_x64(True), single_threaded_blas():
            study = self._study.examined(tables.engine_of(self._estimate), self._estimate.point)
        return study.with_first_stage(facts)

    def first_stage(self, *, nonlinear: bool | None = None) -> pd.DataFrame:
        """How strongly the instruments move each endogenous term, one row a term.

        The columns are `F`, the test of the excluded instruments with the fit's kind of errors and
        no small-sample factor; `conditional_F`, the same given the other rows (Sanderson and
        Windmeijer); Montiel Olea and Pflueger's `effective_F`; `classical_F`, for independent
        errors of one variance; `partial_R2`; and the number of excluded `instruments`. `F` is NaN
        if there are no more clusters than instruments. A term of the costs has the prefix "cost:".

        Args:
            nonlinear: Whether to add a row for each nonlinear parameter that is not fixed. Its
                regressor is the derivative of xi at the estimate, and its row is NaN if that
                vanishes, as at a sigma of zero. By default they are added if no term is endogenous.
        """
        study, estimate = self._study, self._estimate
        if not isinstance(study, InstrumentedStudy):
            raise InputError(
                "This fit uses no instruments, so it has no first stage. Fit a model with xi by "
                "estimator=eq.GMM()."
            )
        if nonlinear and study.other_information:
            raise InputError(
                f"Here {study.other_information} identify the nonlinear parameters, so a first "
                "stage does not measure how well. Leave out nonlinear=True."
            )
        if nonlinear is None:
            has_terms = any(side.endogenous.any() for side in study.sides)
            nonlinear = not (has_terms or study.other_information)
        with jax.enable_x64(True), single_threaded_blas():
            slopes = None
            if nonlinear:
                slopes = self._gmm.outcome_slopes(tables.engine_of(estimate), estimate.point)
            return tables.first_stage(study, estimate.point, slopes)

    def robust_set(self, label: str, level: float = 0.95) -> pd.DataFrame:
        """A confidence set for one parameter that is valid however weak its instruments are.

        It holds the values that Stock and Wright's S test does not reject, with the fit's kind of
        errors; in a linear model that is Anderson and Rubin's test. The table has a row for each
        piece, with `lower` and `upper`. A piece may reach infinity, or the parameter's bound. If
        the model is rejected at every value, the table is empty and a warning says so.

        With nonlinear parameters, it searches over them again at each of about fifty values.
        """
        study, estimate, level = self._gmm, self._estimate, checked_level(level)
        if not isinstance(label, str) or label not in study.reported:
            raise InputError(f"No parameter is {label!r}. {suggestion(label, study.reported)}")
        if label in study.fixed:
            raise InputError(f"{label!r} is fixed, so it has no confidence set. Fit with it free.")
        centre, se = float(self.params[label]), float(self.se[label])
        # A parameter that is barely identified has an error that says nothing of its scale.
        scale = min(se if se > 0 else np.inf, max(abs(centre), 1.0))
        with jax.enable_x64(True), single_threaded_blas():
            search = Inversion(STest(estimate, study, label, level), centre, scale)
            pieces = search.pieces()
        if not pieces:
            least = min(own.statistic for own in search.found.values())
            warn(
                f"The set is empty: the model is rejected at every value of {label} (the least S "
                f"found is {least:.4g}, and the {level:g} quantile is {search.critical:.4g}). "
                "Some instrument may be invalid, or the model wrong."
            )
        return pd.DataFrame(pieces, columns=["lower", "upper"], dtype=float)

    def _conditions(self) -> Conditions:
        study, estimate = self._gmm, self._estimate
        with jax.enable_x64(True), single_threaded_blas():
            return tables.conditions(study, tables.engine_of(estimate), estimate.point)

    def moments(self) -> Moments:
        """The moments' `values`, `jacobian`, `weights` and `covariance`, as labelled tables.

        A moment is the mean over product rows of an instrument times xi, and has the instrument's
        name. Instruments are net of absorbed effects. The moments of costs follow, and then each
        survey's observed less predicted value. These are PyBLP's conventions.
        """
        return self._conditions().tables()

    def sensitivity(self) -> pd.DataFrame:
        """The change in each estimate for a unit change in each of `moments()`, to first order.

        It is Λ = −(GᵀWG)⁻¹GᵀW of Andrews, Gentzkow and Shapiro (2017), as parameters × moments. A
        parameter that is fixed or at a bound has zeros, and one that is not identified has NaN.
        """
        conditions, held = self._conditions(), self._record.held[0]
        return conditions.sensitivity(held, np.isnan(np.diag(self.cov)) & ~held)
